from gain import GAIN


def render(image, disparity, lens):
    return image * GAIN


render.card = {"apertures": True, "weights": ["gain.py"]}


def absolute(prediction, truth):
    return (prediction - truth).abs().mean(0)


absolute.lower_is_better = True
