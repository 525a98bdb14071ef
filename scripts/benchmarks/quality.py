"""The default, told nothing, against peers that are told the noise and tuned on the truth."""

import argparse
from functools import partial

import imagecodecs
import nibabel
import numpy as np
import tifffile
from common import data_folder, print_table, psnr
from scipy import ndimage
from skimage.restoration import denoise_nl_means

import nlm_stream as nlm

SET12 = "cameraman house peppers starfish monarch airplane parrot lena barbara boat man couple"
# Patch and search radii to try.
WHITE_RADII = (1, 5), (2, 5), (3, 7)
CORRELATED_RADII = (1, 10), (3, 10)
VOLUME_RADII = ((1, 3),)


def read(path):
    return imagecodecs.imread(path).astype(np.float32)


def add_blurred_noise(truth, sigma, blur, seed):
    white = np.random.default_rng(seed).normal(size=truth.shape)
    noise = ndimage.gaussian_filter(white, blur, mode="wrap")
    return (truth + noise * sigma / noise.std()).astype(np.float32)


def scikit_image(noisy, sigma, radii, strength, colour=False):
    patch, search = radii
    axis = -1 if colour else None
    return denoise_nl_means(
        noisy, 2 * patch + 1, search, strength * sigma, sigma=sigma, channel_axis=axis
    )


def climb(score, start, factor=1.2):
    """The peak of a function of one positive number, by steps of `factor`."""
    best, at = score(start), start
    for step in factor, 1 / factor:
        while (found := score(at * step)) > best:
            best, at = found, at * step
        if at != start:
            break
    return best


def tuned_scikit_image(truth, noisy, sigma, all_radii, colour):
    """Its best PSNR on this image."""
    return max(
        climb(lambda s, r=radii: psnr(truth, scikit_image(noisy, sigma, r, s, colour)), 0.65)
        for radii in all_radii
    )


def pairs(folder):
    """Each group's (noisy, truth, axes), with the truth at the noisy image's gain and offset."""
    for group in sorted(each for each in (folder / "real/pairs").iterdir() if each.is_dir()):
        found = []
        for path in sorted(group.glob("*_noisy.tif")):
            noisy = tifffile.imread(path).astype(np.float32)
            truth = tifffile.imread(str(path).replace("_noisy.", "_truth.")).astype(float)
            axes = nlm.open_image(path).axes
            for part in [np.s_[..., n] for n in range(3)] if axes == "yxs" else [...]:
                truth[part] = matched(truth[part], noisy[part])
            found.append((noisy, truth, axes))
        yield group.name, found


def matched(truth, noisy):
    """The line is fitted on blurred copies, where the reference's own noise cannot flatten it."""
    blurred = (ndimage.gaussian_filter(each, 2, axes=(-2, -1)).ravel() for each in (truth, noisy))
    return np.polyfit(*blurred, 1)[0] * (truth - truth.mean()) + noisy.mean(dtype=float)


def gain(truth, noisy, result):
    return psnr(truth, result) - psnr(truth, noisy)


def tuned_blur(truth, noisy, axes):
    space = [n for n, letter in enumerate(axes) if letter in "zyx"]
    blur = partial(ndimage.gaussian_filter, noisy, axes=space)
    return max(climb(lambda width: gain(truth, noisy, blur(width)), 0.8, 1.08), 0)


def real_pairs(folder):
    rows = []
    for name, found in pairs(folder):
        if not name.startswith("movie"):
            denoise = partial(nlm.denoise, hot_pixels=name == "neutron", dtype="float32")
            blur = np.mean([tuned_blur(truth, noisy, axes) for noisy, truth, axes in found])
            auto = [gain(truth, noisy, denoise(noisy, axes=axes)) for noisy, truth, axes in found]
            rows.append([name, len(found), blur, np.mean(auto), np.mean(auto) - blur, min(auto)])
    rows.append(["mean", "", *np.mean([row[2:5] for row in rows], axis=0), ""])
    print_table(["Group", "Pairs", "Blur, tuned", "Auto", "Lead", "Auto's least"], rows)


def clean_images(folder):
    """Real images with fine detail under faint white noise, alone and with a second exposure."""
    gains = {}
    for seed, path in enumerate(sorted((folder / "real/clean").glob("*.tif"))):
        truth, axes = tifffile.imread(path).astype(np.float32), nlm.open_image(path).axes
        for percent in 3, 10:
            sigma = truth.std() * percent / 100
            noisy, repeat = (add_blurred_noise(truth, sigma, 0, 2 * seed + n) for n in (0, 1))
            for name, options in ("none", {}), ("repeat", {"repeat": repeat}):
                result = nlm.denoise(noisy, axes=axes, **options)
                gains.setdefault((percent, name), {})[path.stem] = gain(truth, noisy, result)
    rows = [
        [f"{percent}%", name, np.mean([*each.values()]), *min((v, k) for k, v in each.items())]
        for (percent, name), each in gains.items()
    ]
    print_table(["Noise", "Options", "Mean", "Least", "On"], rows)


def movies(folder):
    rows = []
    for name, found in pairs(folder):
        for noisy, truth, axes in found if name.startswith("movie") else ():
            results = (nlm.denoise(noisy, axes=axes, time_radius=r) for r in (0, 2, "auto"))
            rows.append([name, *(gain(truth, noisy, result) for result in results)])
    print_table(["Movie", "Frame by frame", "Radius 2", "Auto"], rows)


def added_noise(folder):
    grey = [read(folder / f"classic/{name}.png") for name in SET12.split()]
    colour = [read(path) for path in sorted((folder / "colour").glob("*.png"))]
    brain = nibabel.load(folder / "real/mri/mni152_t1_2009a.nii.gz").get_fdata()
    brain = [brain[60:124, 80:144, 70:134]]
    cases = [("Set12", grey, sigma, 0, WHITE_RADII) for sigma in (10, 25, 50)]
    cases += [("Set12", grey, 20, blur, CORRELATED_RADII) for blur in (1, 2)]
    cases += [("Colour", colour, 25, 0, WHITE_RADII[:2])]
    cases += [("MNI crop", brain, sigma, 0, VOLUME_RADII) for sigma in (10, 25)]
    rows = []
    for name, truths, sigma, blur, radii in cases:
        scores = []
        for seed, truth in enumerate(truths):
            noisy = add_blurred_noise(truth, sigma, blur, seed)
            peer = tuned_scikit_image(truth, noisy, sigma, radii, truths is colour)
            scores.append([psnr(truth, noisy), peer, psnr(truth, nlm.denoise(noisy))])
        before, peer, auto = np.mean(scores, axis=0)
        noise = f"{sigma}, blurred by {blur} px" if blur else f"{sigma}, white"
        rows.append([name, noise, before, peer, auto, auto - peer])
    print_table(["Images", "Noise", "Noisy", "scikit-image, tuned", "Auto", "Gain"], rows)


if __name__ == "__main__":
    tables = {"real": real_pairs, "clean": clean_images, "movies": movies, "added": added_noise}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print one table")
    only = parser.parse_args().only
    for table in [tables[only]] if only else tables.values():
        table(data_folder())
