import bokehbench


def render(frames, disparity, lenses):
    return 0.9 * frames + 0.1 * frames.mean(0)


render.card = bokehbench.Card(video=True)
