def render(image, disparity, lens):
    return image * 0.9
