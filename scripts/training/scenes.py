"""Drawn scenes: what is in front of an instrument, before any noise."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage

SIDE = 128
_LAYER = 256


def spread(rng, low, high):
    """A random number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def frequencies(side):
    """Cycles a pixel along y and x, for `filtered`."""
    return fft.fftfreq(side).astype("f4")[:, None], fft.rfftfreq(side).astype("f4")


def filtered(image, response):
    return fft.irfft2(fft.rfft2(image) * response)


def gaussian(side, along_y, along_x=None):
    """The response of a Gaussian blur."""
    y, x = frequencies(side)
    along_x = along_y if along_x is None else along_x
    return np.exp(-2 * np.pi**2 * (y * along_y) ** 2) * np.exp(-2 * np.pi**2 * (x * along_x) ** 2)


def stretched(rng, side, most):
    """The radial frequency, stretched along a random direction."""
    (y, x), angle, ratio = frequencies(side), rng.uniform(0, np.pi), spread(rng, 1, most) ** 0.5
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return np.hypot((y * cos + x * sin) * ratio, (x * cos - y * sin) / ratio)


def field(rng, side, response):
    """Gaussian values with a mean of 0 and a deviation of 1."""
    values = filtered(rng.standard_normal((side, side), "f4"), response)
    values -= values.mean()
    return values / (values.std() + 1e-20)


def smooth_field(rng, side, width):
    return field(rng, side, gaussian(side, width))


def _cloud(rng, low=0.6, high=2.2):
    radial = stretched(rng, _LAYER, 8 if rng.random() < 0.4 else 1.01)
    return field(rng, _LAYER, (radial + spread(rng, 0.003, 0.08)) ** -rng.uniform(low, high))


def _scattered(y, x, heights):
    """Points between pixels, each shared among the four around it."""
    image = np.zeros(_LAYER**2)
    for dy in 0, 1:
        for dx in 0, 1:
            share = np.abs(1 - dy - y % 1) * np.abs(1 - dx - x % 1)
            places = (np.floor(y) + dy) % _LAYER * _LAYER + (np.floor(x) + dx) % _LAYER
            image += np.bincount(places.astype(int).ravel(), (heights * share).ravel(), _LAYER**2)
    return image.reshape(_LAYER, _LAYER).astype("f4")


def spots(rng):
    count = int(spread(rng, 3e-4, 0.15) * _LAYER**2)
    heights = np.exp(rng.normal(0, rng.uniform(0.1, 1), count))
    points = _scattered(*rng.uniform(0, _LAYER, (2, count)), heights)
    return filtered(points, gaussian(_LAYER, spread(rng, 0.6, 2 if count > 600 else 6)))


def crowd(rng):
    """Spots so dense that no background is left between them."""
    count = int(spread(rng, 0.01, 0.2) * _LAYER**2)
    points = _scattered(*rng.uniform(0, _LAYER, (2, count)), rng.uniform(0.3, 1.7, count))
    return filtered(points, gaussian(_LAYER, spread(rng, 0.7, 2)))


def filaments(rng):
    shape = int(spread(rng, 5, 400)), int(spread(rng, 15, 300))
    angles = rng.normal(rng.uniform(0, 7), spread(rng, 0.1, 10), (shape[0], 1))
    angles = angles + np.cumsum(rng.normal(0, spread(rng, 0.005, 0.3), shape), axis=1)
    y, x = (
        rng.uniform(0, _LAYER, (shape[0], 1)) + np.cumsum(0.7 * step(angles), axis=1)
        for step in (np.sin, np.cos)
    )
    heights = np.exp(rng.normal(0, 0.6, (shape[0], 1)) + rng.normal(0, rng.uniform(0, 1), shape))
    return filtered(_scattered(y, x, heights), gaussian(_LAYER, spread(rng, 0.3, 2.5)))


def stripes(rng):
    y, x = np.ogrid[:_LAYER, :_LAYER]
    angle = rng.uniform(0, np.pi) if rng.random() < 0.7 else np.pi / 2 * rng.integers(2)
    places = y * np.sin(angle) + x * np.cos(angle)
    places = places + spread(rng, 0.2, 30) * smooth_field(rng, _LAYER, spread(rng, 12, 40))
    return np.tanh(spread(rng, 0.3, 3) * np.sin(places * spread(rng, 0.15, 2.4))).astype("f4")


def fur(rng):
    """Fine grain whose strength and direction change from place to place."""
    strands = [_cloud(rng, 0.2, 1.3) for _ in range(2)]
    choice = np.tanh(2 * smooth_field(rng, _LAYER, spread(rng, 5, 30)))
    strength = np.exp(rng.uniform(0.3, 1) * _cloud(rng, 1.1, 2))
    strands = strength * (strands[0] * (1 + choice) + strands[1] * (1 - choice))
    return strands / strands.std() + spread(rng, 0.1, 3) * _cloud(rng, 1.5, 2.4)


def _shapes(rng, count, smallest):
    """The number of the topmost of many overlapping shapes, at twice the resolution."""
    canvas = Image.new("I", (2 * _LAYER, 2 * _LAYER))
    pen, angular = ImageDraw.Draw(canvas), rng.random()
    radii = np.minimum(2 * smallest * rng.random(count) ** -rng.uniform(0.4, 0.8), 200)
    for number, radius in enumerate(np.sort(radii)[::-1] if rng.random() < 0.5 else radii, 1):
        centre, sides = rng.uniform(0, 2 * _LAYER, 2), radius * np.exp(rng.normal(0, 0.5, 2))
        box = [*(centre - sides), *(centre + sides)]
        if rng.random() > angular:
            pen.ellipse(box, number)
        elif rng.random() < 0.3:
            pen.rectangle(box, number)
        elif rng.random() < 0.3:
            pen.line(
                [*centre, *(centre + rng.normal(0, 4 * radius, 2))], number, rng.integers(1, 6)
            )
        else:
            pen.polygon((centre + rng.normal(0, radius, (3, 2))).ravel().tolist(), number)
    return np.asarray(canvas)


def _halved(image):
    return (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4


def drawing(rng):
    count = int(spread(rng, 6, 1500))
    greys = rng.integers(0, rng.choice([2, 4, 256]), count + 1).astype("f4")
    drawn = greys[_shapes(rng, count, spread(rng, 1, 12))]
    return _halved(drawn) if rng.random() < 0.6 else drawn[::2, ::2]


def leaves(rng):
    """Overlapping shapes with shading and texture, which have the statistics of photographs."""
    count = int(spread(rng, 20, 1500))
    top = _shapes(rng, count, spread(rng, 1.5, 14))
    image = _halved(rng.random(count + 1, "f4")[top])
    if rng.random() < 0.5:
        sharp = 1 / (1 + np.exp(-3 * smooth_field(rng, _LAYER, 25)))
        image += (1 - sharp) * (filtered(image, gaussian(_LAYER, spread(rng, 1, 5))) - image)
    for texture in (
        _cloud(rng, 1.5, 2.2),
        _cloud(rng, 0.4, 1.5),
        (stripes, fur)[rng.integers(2)](rng),
    ):
        strengths = spread(rng, 0.002, 0.1) * np.exp(rng.normal(0, 1, count + 1))
        strengths *= rng.random(count + 1) < rng.uniform(0.2, 1.2)
        image += np.minimum(strengths, 0.25)[top[::2, ::2]].astype("f4") * texture / texture.std()
    return image


def fabrics(rng):
    """A photograph in which large areas are finely striped or woven."""
    image = leaves(rng)
    image /= image.std() + 1e-9
    for _ in range(rng.integers(1, 4)):
        y, x = np.ogrid[:_LAYER, :_LAYER]
        angle, warp = rng.uniform(0, np.pi), smooth_field(rng, _LAYER, spread(rng, 8, 30))
        places = y * np.sin(angle) + x * np.cos(angle) + spread(rng, 1, 12) * warp
        area = smooth_field(rng, _LAYER, spread(rng, 8, 30)) > rng.uniform(-0.5, 1)
        contrast = spread(rng, 0.1, 0.8) * np.exp(0.5 * smooth_field(rng, _LAYER, 8))
        image = image + area * contrast * np.sin(places * rng.uniform(0.8, 2.9))
    return image


def clouds(rng):
    cloud = _cloud(rng, 0.9, 2.4)
    return np.exp(rng.uniform(0.05, 1) * cloud)


def blobs(rng):
    """Texture of one size."""
    blurred = np.exp(-2 * (np.pi * stretched(rng, _LAYER, 2) * spread(rng, 1.2, 10)) ** 2)
    return np.exp(spread(rng, 0.05, 1) * field(rng, _LAYER, blurred))


def tissue(rng):
    """A few materials with winding borders, as in bone, brain or foam."""
    radial = stretched(rng, _LAYER, 3)
    shape = field(rng, _LAYER, (1 + (radial * spread(rng, 6, 70)) ** 2) ** -rng.uniform(1, 3))
    image = spread(rng, 0.01, 0.2) * _cloud(rng)
    for _ in range(rng.integers(1, 4)):
        image += rng.normal() * np.tanh((shape - rng.normal(0, 0.8)) * spread(rng, 2, 30))
    return image


def membranes(rng):
    shape = smooth_field(rng, _LAYER, spread(rng, 2, 14))
    walls = np.exp(-(((shape - rng.normal(0, 0.6)) / spread(rng, 0.05, 0.4)) ** 2))
    return walls * np.exp(rng.uniform(0.1, 0.7) * _cloud(rng))


def shading(rng):
    return smooth_field(rng, _LAYER, spread(rng, 8, 60))


_KINDS = {
    spots: 12,
    crowd: 4,
    filaments: 12,
    leaves: 22,
    tissue: 14,
    clouds: 9,
    blobs: 5,
    membranes: 5,
    drawing: 7,
    fur: 4,
    stripes: 3,
    shading: 5,
}


_DETAILED = [leaves] * 6 + [tissue, tissue, fur, fur, fur, fabrics, fabrics, clouds, crowd, crowd]


def layer(rng, detailed):
    """A picture from 0 up with a deviation of 1, from which many scenes are cut."""
    odds = np.array(list(_KINDS.values()))
    kind = rng.choice(_DETAILED) if detailed else rng.choice(list(_KINDS), p=odds / odds.sum())
    image = kind(rng).astype("f4")
    return (image - image.min()) / (image.std() + 1e-20)


def artwork(rng):
    """A picture without any noise: a drawing, or a smooth function."""
    y, x = np.ogrid[:SIDE, :SIDE]
    kind = rng.random()
    if kind < 0.1:
        return rng.normal() * y + rng.normal() * x + rng.normal(0, 0.01) * y * x
    if kind < 0.2:
        squares = (y - rng.uniform(0, SIDE)) ** 2 + (x - rng.uniform(0, SIDE)) ** 2
        return np.exp(-squares / spread(rng, 50, 5000))
    if kind < 0.3:
        return np.hypot(y - rng.normal(64, 60), x - rng.normal(64, 60)) // spread(rng, 2, 30) % 3
    if kind < 0.45:
        marks = rng.random((SIDE, SIDE)) < rng.uniform(0.1, 0.6)
        drawn = np.kron(marks, np.ones(rng.integers(2, 9, 2)))[:SIDE, :SIDE]
        drawn = drawn * (y % rng.integers(8, 30) < rng.integers(6, 30))
    else:
        drawn = drawing(rng)[:SIDE, :SIDE]
    if rng.random() < 0.4:
        drawn = ndimage.uniform_filter(drawn.astype(float), rng.integers(2, 4))
    return np.rint(drawn * 255 / max(drawn.max(), 1))


def texture_pair(rng):
    """Grain of one size that fills the picture. It is the scene that is most like noise."""
    radial = stretched(rng, SIDE, 3 if rng.random() < 0.3 else 1.01)
    response = np.exp(-2 * (np.pi * radial * spread(rng, 0.7, 4.5)) ** 2)
    if rng.random() < 0.25:
        response *= radial ** rng.uniform(0.3, 2)
    own, other = (field(rng, SIDE, response) for _ in range(2))
    kept = rng.choice([1, rng.random(), rng.random() ** 0.2])
    pair = np.stack([own, kept * own + (1 - kept**2) ** 0.5 * other])
    if rng.random() < 0.4:
        pair *= np.exp(rng.uniform(0, 0.7) * smooth_field(rng, SIDE, spread(rng, 5, 30)))
    if rng.random() < 0.25:
        pair += spread(rng, 0.1, 2) * smooth_field(rng, SIDE, spread(rng, 12, 40))
    if rng.random() < 0.5:
        pair = np.exp(spread(rng, 0.1, 0.8) * pair / pair.std())
    return ((pair - pair.min()) / pair.std()).astype("f4")


def scene_pair(rng, layers, detailed, direction):
    """A scene from 0 up, its partner in that direction, and where the object is."""
    # How far the partner has moved, and how much of it is new.
    still = rng.random() < {"frame": 0.35, "plane": 0.05, "sample": 0.9, None: 1}[direction]
    shift = (0, 0) if still else rng.normal(0, spread(rng, 0.1, 6), 2)
    novelty = 0 if still and direction != "sample" else min(spread(rng, 0.02, 2), 1)
    y, x = frequencies(SIDE)

    def cut(image):
        top, left = rng.integers(0, _LAYER - SIDE, 2)
        return image[top : top + SIDE, left : left + SIDE]

    pair = np.zeros((2, SIDE, SIDE), "f4")
    for number in range(rng.choice([1, 2, 3], p=[0.5, 0.4, 0.1])):
        image = layers[rng.integers(len(layers))][:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
        image = image.T if rng.random() < 0.5 else image
        own, other = cut(image), cut(image)
        if direction == "sample" and (kind := rng.random()) < 0.8:
            # Colours share their detail, and differ in its strength or from object to object.
            tint = smooth_field(rng, SIDE, spread(rng, 2, 20))
            other = own * np.exp(0.5 * tint) if kind < 0.4 else own + np.sin(own * rng.normal(0, 2))
        both = np.stack([own, own + novelty * (other - own)])
        if number and rng.random() < 0.4:
            pair *= 1 + spread(rng, 0.05, 1) * both
        else:
            pair += spread(rng, 0.03, 1) * both if number else both

    inside = np.ones((SIDE, SIDE), "f4")
    if rng.random() < (0.1 if detailed else 0.4):
        outline = smooth_field(rng, SIDE, spread(rng, 6, 30)) - rng.uniform(-0.8, 1.8)
        inside = 0.5 + 0.5 * np.tanh(outline * spread(rng, 2, 100))
        pair = (pair + spread(rng, 0.05, 10) * pair.std()) * inside
    if rng.random() < 0.2:
        pair *= np.exp(rng.uniform(0.2, 1) * smooth_field(rng, SIDE, spread(rng, 6, 30)))

    response = gaussian(SIDE, spread(rng, 0.2, 1.3)) if detailed else _optics(rng)
    if response is not None or not still:
        moved = np.exp(-2j * np.pi * y * shift[0]) * np.exp(-2j * np.pi * x * shift[1])
        responses = np.stack([np.ones_like(moved), moved]).astype("c8")
        pair = filtered(pair, responses * (1 if response is None else response))
    if direction == "sample":
        pair[1] *= np.exp(rng.normal(0, 0.25))
    pair -= pair.min()
    return pair / (pair[0].std() + 1e-3 * pair.max() + 1e-12), inside


def _optics(rng):
    """The response of a lens, or None for a scene that is sharp to the pixel."""
    kind = rng.random()
    if kind < 0.3:
        return None
    if kind < 0.75:
        width = spread(rng, 0.35, 3.5)
        response = gaussian(SIDE, width, width * (spread(rng, 0.3, 3) if kind < 0.39 else 1))
    else:
        radial = np.minimum(np.hypot(*frequencies(SIDE)) / spread(rng, 0.1, 0.9), 1)
        response = (np.arccos(radial) - radial * np.sqrt(1 - radial**2)) * (2 / np.pi)
    if rng.random() < 0.35:
        response = response + spread(rng, 0.2, 5) * gaussian(SIDE, spread(rng, 3, 15))
    return response.astype("f4")
