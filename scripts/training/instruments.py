"""Noise as instruments make it. Each function works on a scene and its partner at once."""

import io

import numpy as np
from PIL import Image
from scenes import SIDE, filtered, frequencies, gaussian, smooth_field, spread, stretched


def record(rng, scenes, inside, detailed, direction):
    """The truth, and what an instrument stores of it."""
    if rng.random() < {"sample": 0.45, None: 0.04}.get(direction, 0):
        return _camera(rng, scenes)
    sigma = spread(rng, 0.02, 2) if rng.random() < 0.75 else spread(rng, 0.002, 12)
    response = _response(rng)
    if response is not None and sigma < 0.05 and rng.random() < 0.6:
        sigma = spread(rng, 0.05, 0.6)
    scintillator = rng.random() < (0.3 if detailed else 0.07)
    if response is not None and rng.random() < 0.6:
        sigma = min(sigma, spread(rng, 0.3, 1.5))
    # Correlated noise that hides the scene is left bare: on a white floor it would be a texture.
    bare = response is not None and sigma > 1.5 and not scintillator
    if scintillator:  # Light spreads before the sensor, which then adds its own white noise.
        sigma, response = spread(rng, 0.08, 1.2), gaussian(SIDE, rng.uniform(0.6, 2.5))
    if response is None and rng.random() < 0.33:
        # Tissue and materials have a grain of their own, which is no noise.
        grain = filtered(_normal(rng), gaussian(SIDE, spread(rng, 0.7, 2.5)))
        grain[1] += rng.choice([0, 1, rng.random()]) * (grain[0] - grain[1])
        scenes = scenes + grain * min(sigma * spread(rng, 0.4, 3), 0.5) / grain.std()
        scenes -= scenes.min()
    truth = scenes + (spread(rng, 0.01, 10) if rng.random() < 0.7 else 0)
    noise = _detector(rng, truth, sigma, rng.random() * (0.7 if scintillator else 1))
    if bare:
        return truth, truth + _correlated(rng, noise, response, 0)
    noise = noise * _unevenness(rng, inside)
    if response is not None:
        # What blurs the noise often blurs the scene too.
        if rng.random() < (0.15 if scintillator else 0.4):
            truth = filtered(truth, np.maximum.accumulate(response[:, ::-1], 1)[:, ::-1])
        noise = _correlated(rng, noise, response, 0.8 if scintillator else 0.3)
    noise = _shared(rng, noise + _extras(rng, noise.std()), direction)
    if rng.random() < 0.07:
        # Magnitudes. Their bias is not noise that any average could remove.
        noisy = np.hypot(truth + noise, noise[..., ::-1, ::-1])
        truth = np.sqrt(truth**2 + noise.var() * (1 + 0.57 * np.exp(-(truth**2) / noise.var())))
    else:
        noisy = truth + noise
    return _stored(rng, truth, noisy, inside)


def record_plainly(rng, scenes):
    """With weak white noise, or that of photons."""
    truth = scenes + spread(rng, 0.01, 10)
    noisy = truth + _detector(rng, truth, spread(rng, 0.008, 0.7), 0.7 * rng.random())
    return _stored(rng, truth, noisy, np.ones((SIDE, SIDE)))


def _camera(rng, scenes):
    """A photograph: demosaiced, smoothed and sharpened by the camera, and stored in 8 bits."""
    truth = scenes * (spread(rng, 80, 330) / (scenes.max() + 1e-9)) + rng.uniform(0, 40)
    hump = np.exp(-(((truth - rng.uniform(20, 130)) / spread(rng, 70, 250)) ** 2))
    white = _normal(rng) * (0.3 + hump)
    radial = np.hypot(*frequencies(SIDE))
    brightness = (1 + (radial / spread(rng, 0.015, 0.4)) ** 2) ** -rng.uniform(0.1, 0.6)
    brightness = brightness * gaussian(SIDE, rng.uniform(0.2, 0.8))
    if rng.random() < 0.4:
        brightness += spread(rng, 0.2, 2) * brightness.mean() * (1 - gaussian(SIDE, 1))
        brightness *= gaussian(SIDE, 0.4)
    colour = (1 + (radial / spread(rng, 0.015, 0.2)) ** 2) ** -rng.uniform(0.7, 2)
    common = filtered(white[0], brightness)
    apart = filtered(white[1], colour * spread(rng, 0.4, 3) + 0.01 * rng.random())
    noise = np.stack([common + apart, common - apart])
    noise *= spread(rng, 1, 16) / noise.std()
    if rng.random() < 0.4:  # Noise reduction spares the edges, and the noise around them.
        edges = np.hypot(*np.gradient(filtered(truth[0], gaussian(SIDE, 2))))
        noise *= 1 + rng.uniform(0, 1.2) * np.tanh(edges / spread(rng, 1, 6))
    noisy = np.rint(truth + noise).clip(0, 255)
    if rng.random() < 0.5:
        noisy = _jpeg(noisy, int(rng.integers(70, 100)), rng.integers(0, 8, 2) * rng.integers(2))
    return truth.clip(0, 255).astype("f4"), noisy.astype("f4")


def _normal(rng):
    return rng.standard_normal((2, SIDE, SIDE), "f4")


def _detector(rng, truth, sigma, kind):
    """White noise with a deviation of about `sigma`. `kind` runs from 0 to 1."""
    relative = truth / (truth.mean() + 1e-9)
    if kind < 0.33:
        return sigma * _normal(rng)
    if kind < 0.8:
        photons = max(float(truth.mean() / sigma) ** 2, 0.01)
        if photons > 200:
            noise = np.sqrt(relative) * _normal(rng)
        else:
            counts = rng.poisson(relative * photons).astype("f4")
            if rng.random() < 0.35:  # A multiplier gives each photon a gain of its own.
                shape = spread(rng, 1, 6)
                counts = rng.standard_gamma(counts * shape, dtype="f4") / shape
            noise = (counts - relative * photons) / photons**0.5
        read = spread(rng, 0.03, 2) * _normal(rng) if rng.random() < 0.7 else 0
        return sigma * (noise + read)
    if kind < 0.87:
        looks = spread(rng, 1, 30)
        speckle = rng.standard_gamma(looks, truth.shape, "f4") / looks
        return truth * (speckle - 1)
    if kind < 0.9:  # Speckle on a logarithmic scale, as in OCT and ultrasound.
        logs = np.log(rng.standard_gamma(spread(rng, 1, 4), truth.shape, "f4") + 1e-3)
        return sigma * (logs - logs.mean()) / logs.std()
    if kind < 0.95:
        return sigma * (relative + 0.05) ** rng.uniform(-0.4, 1) * _normal(rng)
    # A camera's tone curve leaves most noise in the middle tones.
    hump = np.exp(-(((truth / (truth.max() + 1e-9) - rng.uniform(0, 0.5)) / 0.4) ** 2))
    return sigma * (0.3 + hump) * _normal(rng)


def _unevenness(rng, inside):
    kind = rng.random()
    if kind < 0.75:
        return 1
    if kind < 0.87:
        return np.exp(rng.uniform(0.1, 0.8) * smooth_field(rng, SIDE, spread(rng, 12, 50)))
    if kind < 0.93:
        return spread(rng, 0.2, 1) ** (1 - filtered(inside, gaussian(SIDE, spread(rng, 1, 10))))
    # The squares of a sample come from different frames, depths or ends of a large image.
    levels = np.exp(rng.uniform(0.2, 0.8) * rng.standard_normal((SIDE // 32, SIDE // 32), "f4"))
    return np.kron(levels, np.ones((32, 32), "f4"))


def _response(rng):
    """How the instrument filters its noise, or None."""
    kind, (y, x) = rng.random(), frequencies(SIDE)
    radial = np.hypot(y, x)
    if kind < 0.42:
        return None
    if kind < 0.62:
        width = spread(rng, 0.35, 1.2) if rng.random() < 0.7 else spread(rng, 1, 2.6)
        response = gaussian(SIDE, width, width * (spread(rng, 0.4, 2) if kind < 0.49 else 1))
    elif kind < 0.7:  # A scanner's amplifier is slow along the line, and may ring.
        along = (x if rng.random() < 0.7 else y) + 0 * radial
        if rng.random() < 0.5:
            response = np.exp(-2 * (np.pi * along * spread(rng, 0.4, 2)) ** 2)
        else:
            delay = np.exp(-2j * np.pi * along)
            response = 1 / abs(1 - rng.uniform(0.1, 0.7) * delay + rng.uniform(0, 0.3) * delay**2)
    elif kind < 0.83:  # Filtered back-projection: a ramp up to the kernel's limit.
        window = np.exp(-((radial / spread(rng, 0.12, 0.6)) ** rng.uniform(1.5, 4)))
        response = (radial + spread(rng, 0.003, 0.05)) ** rng.uniform(0.2, 0.7) * window
    elif kind < 0.9:  # Interpolated to smaller pixels.
        limit, order = 0.5 / rng.uniform(1.1, 4), spread(rng, 3, 16)
        response = 1 / ((1 + (abs(y) / limit) ** order) * (1 + (x / limit) ** order))
    elif kind < 0.95:  # Demosaiced and sharpened.
        sharpened = 1 + spread(rng, 0.3, 2) * (1 - gaussian(SIDE, spread(rng, 0.7, 2)))
        response = sharpened * gaussian(SIDE, rng.uniform(0, 1))
    else:  # A camera's own noise reduction leaves the low frequencies.
        response = (1 + (stretched(rng, SIDE, 1.5) / spread(rng, 0.02, 0.2)) ** 2) ** -rng.uniform(
            0.2, 0.8
        )
    return (response / response.max()).astype("f4")


def _correlated(rng, noise, response, odds_of_white):
    before = noise.std()
    if response[0, 0] < 0.8 and rng.random() < 0.6:
        # Streaks follow the rays that lost most photons, whose direction changes with place.
        angles, mixed = np.arctan2(*frequencies(SIDE)), 0
        for _ in range(2):
            fan = np.exp(spread(rng, 0.3, 6) * (np.cos(2 * angles - rng.uniform(0, 7)) - 1))
            place = np.exp(0.6 * smooth_field(rng, SIDE, 25))
            mixed += place * filtered(noise, response * (fan + 0.1))
        noise = mixed
    else:
        noise = filtered(noise, response)
    noise *= before / (noise.std() + 1e-20)
    if rng.random() < odds_of_white:
        noise += before * spread(rng, 0.02, 0.4) * _normal(rng)
    return noise


def _extras(rng, sigma):
    """Lines from the readout, and blotches."""
    extra = 0
    if rng.random() < 0.1:
        lines = rng.standard_normal((2, SIDE, 1), "f4") * spread(rng, 0.05, 0.5)
        extra = extra + lines if rng.random() < 0.6 else lines.swapaxes(1, 2)
    if rng.random() < 0.1:
        width = spread(rng, 1, 5)
        blotches = filtered(_normal(rng), gaussian(SIDE, width, width * spread(rng, 0.5, 2)))
        extra = extra + blotches * spread(rng, 0.7, 4)
    return sigma * extra


def _shared(rng, noise, direction):
    """Make the partner's noise partly the same."""
    if rng.random() > {"frame": 0.06, "plane": 0.35, "sample": 0.7, None: 0}[direction]:
        return noise
    common, apart = (noise[0] + noise[1]) / 2, (noise[0] - noise[1]) / 2
    if direction == "sample" and rng.random() < 0.7:
        # Cameras smooth the noise of colour more than that of brightness.
        blur = gaussian(SIDE, spread(rng, 0.5, 4))
        apart = filtered(apart, spread(rng, 0.5, 2.5) * blur + spread(rng, 0.02, 0.5))
    else:
        apart *= rng.uniform(0.15, 1) * (rng.random() > 0.1)
    return np.stack([common + apart, common - apart])


def _stored(rng, truth, noisy, inside):
    """Spikes, padding, clipping, rounding and JPEG. Only the last two add noise."""
    sigma = float((noisy - truth).std()) + 1e-12
    if rng.random() < 0.08:
        spikes = (rng.random(truth.shape) < spread(rng, 1e-4, 5e-3)) * spread(rng, 12, 300) * sigma
        spikes = (spikes * rng.uniform(0.5, 2, truth.shape)).astype("f4")
        spikes = filtered(spikes, gaussian(SIDE, 0.5)) if rng.random() < 0.4 else spikes
        truth, noisy = truth + spikes, noisy + spikes
    for side, odds in (np.maximum, 0.2), (np.minimum, 0.1):
        if rng.random() < odds:
            share = spread(rng, 0.003, 0.6 if side is np.maximum else 0.3)
            level = np.quantile(noisy[0, ::3, ::3], share if side is np.maximum else 1 - share)
            truth, noisy = side(truth, level), side(noisy, level)
    if rng.random() < 0.08:
        kept = inside > 0.5 if inside.min() < 0.5 else smooth_field(rng, SIDE, 30) > -0.3
        level = truth.min() - (spread(rng, 0.1, 100) * sigma if rng.random() < 0.5 else 0)
        truth, noisy = np.where(kept, truth, level), np.where(kept, noisy, level)
    kind, low = rng.random(), noisy.min()
    if kind < 0.35:
        step = sigma / spread(rng, 0.5, 10)
        truth, noisy = (truth - low) / step, np.rint((noisy - low) / step)
    elif kind < 0.44:
        step = max(sigma / spread(rng, 1.5, 25), float(noisy.max() - low) / 255)
        quality, offset = int(rng.integers(60, 99)), rng.integers(0, 8, 2) * rng.integers(2)
        truth = (truth - low) / step
        noisy = np.concatenate(
            [_jpeg((each[None] - low) / step, quality, offset) for each in noisy]
        )
    return truth.astype("f4"), noisy.astype("f4")


def _jpeg(samples, quality, offset):
    """One sample is stored as grey, and two as the red and green of a colour picture."""
    file = io.BytesIO()
    moved = np.roll(np.rint(samples).clip(0, 255).astype("u1"), offset, (1, 2))
    picture = moved[0] if len(moved) == 1 else np.stack([*moved, moved[1]], axis=-1)
    Image.fromarray(picture).save(file, "JPEG", quality=quality)
    decoded = np.atleast_3d(np.asarray(Image.open(file), "f4")).transpose(2, 0, 1)
    return np.roll(decoded[: len(samples)], -offset, (1, 2))
