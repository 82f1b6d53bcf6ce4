import numpy as np
import pytest
import torch
from helpers import affine, smooth
from monai.data import MetaTensor
from monai.transforms import Compose, CopyItemsd
from torch.testing import assert_close

from sitreg_monai import transforms
from sitreg_monai.ops import identity_grid
from sitreg_monai.ops.jacobian import jacobian_determinant

AFFINE = torch.from_numpy(affine((1, 2, 3), (10, 20, 30), (5, 6, 7)))
SHAPE = (16, 20, 12)


def test_upsampling_keeps_the_spline_where_it_is_in_the_world():
    def world(tensor):
        indices = identity_grid(list(tensor.shape[1:]), tensor.affine)[0]
        return torch.einsum("ij,j...->i...", tensor.affine[:3, :3], indices) + tensor.affine[:3, 3, None, None, None]

    coarse = MetaTensor(torch.zeros(3, 8, 8, 8), affine=AFFINE)
    fine = transforms.SplineUpsample(4)(MetaTensor(world(coarse), affine=AFFINE))
    inner = (..., *[slice(8, -8)] * 3)
    assert_close(fine.as_tensor()[inner], world(fine)[inner])


def test_a_compose_warps_there_and_back_and_keeps_geometry_and_labels():
    image = MetaTensor(smooth(1, SHAPE)[0], affine=AFFINE, meta={"patient": "p"})
    label = MetaTensor((image.as_tensor() > 0) * (2**24 + 1), affine=AFFINE)
    pipeline = Compose(
        [
            transforms.SplineUpsampled("field", factor=4),
            transforms.WarpImaged("image", "field", label_keys="label"),
            CopyItemsd("image", names="there"),
            transforms.InvertFieldd("field"),
            transforms.WarpImaged("image", "field", label_keys="label"),
        ]
    )
    result = pipeline({"image": image, "label": label, "field": smooth(3, (4, 5, 3), 1.2)[0]})
    assert (result["image"] - image).abs().mean() < 0.4 * (result["there"] - image).abs().mean()
    assert result["label"].unique().tolist() == [0, 2**24 + 1]
    assert torch.equal(result["label"].affine, AFFINE)
    assert result["image"].meta["patient"] == "p"


def test_a_warped_image_lies_on_the_fields_grid():
    warped = transforms.WarpImage()(np.ones((1, 5, 5, 5)), MetaTensor(torch.zeros(3, *SHAPE), affine=AFFINE))
    assert warped.shape == (1, *SHAPE)
    assert torch.equal(warped.affine, AFFINE)


@pytest.mark.parametrize("seed", range(3))
def test_random_deformation_is_seeded_shared_and_fold_free(seed):
    x = identity_grid([40, 40], torch.empty(0))[0]
    data = {"points": x, "label": x[:1].long()}
    pipeline = Compose(transforms.RandFoldFreeDeformd("points", 1.0, label_keys="label", level=2, strength=1.0))
    first, again, other = (pipeline.set_random_state(s)(data) for s in (seed, seed, seed + 9))
    assert torch.equal(first["points"], again["points"])
    assert not torch.equal(first["points"], other["points"])
    assert (first["label"] - first["points"][:1]).abs().max() <= 0.5001
    assert jacobian_determinant((first["points"] - x)[None, :, 4:-4, 4:-4]).min() > 0


def test_the_array_transform_follows_its_probability():
    image = smooth(1, SHAPE)[0]
    assert transforms.RandFoldFreeDeform(0.0)(image) is image
    assert not torch.equal(transforms.RandFoldFreeDeform(1.0)(image), image)


def test_unlike_shapes_are_refused():
    with pytest.raises(ValueError, match="one spatial shape"):
        transforms.RandFoldFreeDeformd(["a", "b"])({"a": torch.zeros(1, 4, 4), "b": torch.zeros(1, 5, 4)})
