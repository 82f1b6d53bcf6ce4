import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import smooth
from scipy.sparse.linalg import spsolve

from sitreg_monai import InputWarning, ops
from sitreg_monai.geometry import Deformation
from sitreg_monai.geometry.steps import Spline
from sitreg_monai.networks.updates import random_deformation, symmetric_update
from sitreg_monai.ops.fused.tiles import TILE
from sitreg_monai.ops.gauss_newton import solve_step
from sitreg_monai.ops.information import information_derivatives
from sitreg_monai.ops.matching import MARGIN, Matcher
from sitreg_monai.ops.mind import mind_descriptors
from sitreg_monai.ops.sampling import read

SHAPES = [(20, 18, 32), (26, 1, 48)]


def on_both_paths(work):
    with ops.plain_pytorch():
        plain = work()
    return work(), plain


def scene(shape, channels=2):
    images = smooth(2 * channels, shape, 0.5)[0].contiguous() + 0.5
    weights = torch.zeros(shape)
    inner = tuple(slice(MARGIN, -MARGIN) if size > 1 else slice(None) for size in shape)
    weights[inner] = (smooth(1, shape, seed=1)[0, 0] + 0.3).clamp(0, 1)[inner]
    return images, weights


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("measure", ["correlation", "mind"])
def test_the_kernels_give_the_plain_terms(shape, measure):
    images, weights = scene(shape)
    control_points = smooth(3, [-(-size // 2) for size in shape], 1.5, seed=2)[0]
    control_points[1] *= shape[1] > 1

    def terms():
        matcher = Matcher(weights)
        warped = matcher.warp_apart(images, control_points)
        if measure == "mind":
            derivatives, value = matcher.mind_terms(warped)
            return matcher.smoothed(derivatives, [0.5, 0.4, 0.3]), value
        return matcher.correlation_terms(warped, [0.4, 1, 0.8], 1e-3)

    (fused, *fused_sums), (plain, *plain_sums) = on_both_paths(terms)
    assert (fused - plain).abs().max() < 3e-3 * plain.abs().max()
    assert fused_sums == pytest.approx([float(x) for x in plain_sums], rel=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_give_autograds_derivatives_of_the_mutual_information(shape):
    (first, other), weights = scene(shape, channels=1)
    second = (5 * first).cos() + other
    (value, fused), (right, plain) = on_both_paths(lambda: information_derivatives(first, second, weights))
    assert value < -0.05
    assert value.item() == pytest.approx(right.item(), rel=1e-4)
    assert (fused - plain).abs().max() < 1e-3 * plain.abs().max()


def test_the_kernel_gives_the_plain_merged_descriptor():
    image = smooth(2, (9, 14, 21), batch=2)
    fused, plain = on_both_paths(lambda: mind_descriptors(image, merged=True))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_smoothing_reads_nothing_beside_its_terms(shape):
    images, weights = scene(shape)
    weights[tuple(slice(MARGIN, -MARGIN) if size > 1 else slice(None) for size in shape)] = 1
    terms = Matcher(weights).correlation_terms(images, [1, 1, 1], 1e-3)[0]
    among_nans = torch.stack([terms * torch.nan, terms, terms * torch.nan])[1]
    assert Matcher(weights).smoothed(among_nans, [0.5] * 3).isfinite().all()


def test_the_correlation_gradient_is_that_of_its_sum(each_path):
    images, weights = scene(SHAPES[0], 1)
    terms = Matcher(weights).correlation_terms(images, [1, 1, 1], 1e-3)[0].clone()
    change = torch.stack([x.roll(-1, 2) - x.roll(1, 2) for x in (images[0], -images[1])])
    ahead, behind = (
        sum(Matcher(weights).correlation_terms(images + h * change, [1, 1, 1], 1e-3)[1:]) for h in (0.01, -0.01)
    )
    assert terms[2].sum().item() == pytest.approx(float(behind - ahead) / 0.02, rel=0.02)


def test_mind_follows_its_definition():
    image, at = torch.rand(7, 7, 7, generator=torch.Generator().manual_seed(0)), np.array([3, 3, 3])
    faces = [sign * axis for axis in np.eye(3, dtype=int) for sign in (-1, 1)]
    patches = [image[tuple(slice(i - 1, i + 2) for i in at + face)] for face in faces]
    distances = torch.stack(
        [(patches[i] - patches[j]).square().mean() for i in range(6) for j in range(i) if i // 2 != j // 2]
    )
    distances -= distances.min()
    expected = torch.exp(-distances / (distances.mean() + 2e-4))
    torch.testing.assert_close(mind_descriptors(image[None, None])[0, :, 3, 3, 3].sort().values, expected.sort().values)


@pytest.mark.parametrize("cells", [(5, 4, 8), (7, 1, 16)])
def test_a_step_settles_where_scipy_says(each_path, cells):
    random, size = np.random.default_rng(0), np.prod(cells)
    rows, gradient, now = random.normal(size=(3, 3, size)), random.normal(size=(3, size)), random.normal(size=(3, size))
    blocks, weights = np.einsum("kin,kjn->ijn", rows, rows), random.uniform(0, 0.4, (3, *cells))
    index, laplacian = np.arange(size).reshape(cells), np.zeros((size, size))
    for axis, k in enumerate(weights):
        np.moveaxis(k, axis, 0)[-1] = 0
        difference = np.eye(size)[np.roll(index, -1, axis).ravel()] - np.eye(size)
        laplacian += difference.T * k.ravel() @ difference
    data = scipy.sparse.bmat(
        [[scipy.sparse.diags(2 * blocks[i, j] + 1.5 * (i == j)) for j in range(3)] for i in range(3)]
    )
    expected = spsolve((data + scipy.sparse.kron(np.eye(3), laplacian)).tocsc(), data @ now.ravel() - gradient.ravel())

    terms = np.concatenate([gradient, blocks[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]])
    terms, now, weights = (torch.tensor(x.reshape(-1, *cells), dtype=torch.float32) for x in (terms, now, weights))
    solved = solve_step(terms, [1] * 3 + [2] * 6, 1.5, now, weights).flatten().numpy()
    assert np.abs(solved - expected).mean() < 0.15 * np.abs(now.flatten().numpy() - expected).mean()


@pytest.mark.parametrize("shape", [(47, 37, 23), (211, 173)])
def test_a_chain_in_tiles_is_the_chain_step_by_step(shape):
    assert np.prod(shape) > TILE
    assert TILE % shape[-1], "a tile should end within a row"
    n, random = len(shape), np.random.default_rng(0)
    c = smooth(n, [-(-size // 2) for size in shape], 0.7)
    shear = Deformation.from_matrix(np.eye(n + 1) + 0.1 * np.tri(n + 1, k=-1).T)
    reflected = symmetric_update(Spline(c, 1, shape), Spline(c, 1, shape, -1))
    chain = (
        random_deformation(shape, 2, 0.9, random)
        .then(shear)
        .then(reflected)
        .then(Deformation.from_fields(smooth(n, shape)))
    )
    fused, plain = on_both_paths(lambda: chain.field(shape))
    torch.testing.assert_close(fused, plain, atol=0.02, rtol=0)

    volume = smooth(2, shape, seed=3)
    (fused, inside), (plain, plainly_inside) = on_both_paths(lambda: read(volume, shear.matrix, plain, relative=True))
    torch.testing.assert_close(fused, plain, atol=1e-4, rtol=0)
    assert 0.3 < inside.float().mean() < 0.99
    assert (inside != plainly_inside).sum() <= 1


def test_a_chain_says_when_an_inversion_does_not_converge(each_path):
    folding = Spline(
        40 * smooth(2, (12, 12)) + 9 * torch.randn(1, 2, 12, 12, generator=torch.Generator().manual_seed(0)),
        1,
        (24, 24),
    )
    with pytest.warns(InputWarning, match="did not converge"):
        Deformation.of(folding).inverse().map_voxels((24, 24))
