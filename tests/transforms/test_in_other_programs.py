"""Plain tensors, half precision, and what Registerd gives a data loader."""

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import FIXTURES, load, randomise, smooth
from monai.data import DataLoader, Dataset, MetaTensor, decollate_batch, set_track_meta
from torch.testing import assert_close

from sitreg_monai import InputError, Registration, load_model, register
from sitreg_monai.networks import InvertDeformation, SITReg
from sitreg_monai.transforms import RandFoldFreeDeformd, Registerd, WarpImage

pytestmark = [pytest.mark.usefixtures("flat"), pytest.mark.filterwarnings("ignore::sitreg_monai.InputWarning")]
MODEL = FIXTURES / "model_v1.pt"


def arrays(*names):
    return [load(f"{name}.nii.gz").squeeze() for name in names]


@pytest.mark.parametrize(
    "convert",
    [np.asarray, lambda x: torch.tensor(x)[None], lambda x: torch.tensor(x)[None, None].half()],
    ids=["array", "channel", "half"],
)
def test_plain_arrays_register_as_images_of_their_spacing_do(convert):
    fixed, moving, labels = arrays("a", "b", "b_label")
    images = [nib.Nifti1Image(x, np.diag([3, 5, 1, 1])) for x in (fixed, moving, labels)]
    expected = register(*images[:2], model=MODEL, moving_mask=images[2], precision="float32")
    found = register(
        convert(fixed), convert(moving), spacing=(3, 5), model=MODEL, moving_mask=labels, precision="float32"
    )
    assert expected.forward.field.abs().max() > 1
    assert_close(found.forward.field, expected.forward.field, rtol=0, atol=0.02)
    assert (found.apply(labels, labels=True) == expected.apply(images[2], labels=True)).float().mean() > 0.995


@pytest.mark.parametrize(
    ("fixed", "options", "message"),
    [
        ("a.nii.gz", {}, "the moving image: is a plain array, which has no place"),
        (np.ones((2, 1, 9, 9)), {"spacing": (1, 1)}, "expected one 2D or 3D image"),
        (np.ones((9, 9, 9, 3)), {}, "expected the channels first"),
        (np.eye(9), {"spacing": (1, -1)}, "spacing: expected a positive number"),
        (np.eye(9), {"fixed_mask": np.ones((9, 8))}, r"needs the shape \(9, 9\) of its image"),
    ],
)
def test_an_array_that_could_be_misread_is_refused(fixed, options, message):
    with pytest.raises(InputError, match=message):
        register(fixed, np.eye(9), **options)


def test_a_default_loader_collates_all_that_registerd_adds():
    keys = {"field_key": "field", "error_key": "error", "verdict_key": "verdict", "registration_key": "registration"}
    step = Registerd("image", template="a.nii.gz", point_keys="points", model=MODEL, **keys)
    points = torch.tensor([[[10.0, -20], [30, 5]]])
    items = [{"image": f"{name}.nii.gz", "points": points} for name in "bc"]
    (batch,) = DataLoader(Dataset(items, step), batch_size=2)
    assert [batch[key].shape for key in ("image", "field", "error")] == [(2, 1, 40, 48), (2, 2, 40, 48), (2, 1, 40, 48)]
    assert [type(x) for x in batch.pop("registration")] == [Registration] * 2
    second, expected = decollate_batch(batch)[1], register("a.nii.gz", "c.nii.gz", model=MODEL)
    assert second["verdict"] == expected.verdict
    assert_close(second["points"][0].double(), torch.from_numpy(expected.apply_to_points(points[0])), rtol=0, atol=1e-3)
    assert second["error"].mean().item() == pytest.approx(expected.quality.error.mean().item(), rel=0.1)
    moving = torch.tensor(arrays("c")[0])[None]
    inner = (0, slice(4, -4), slice(4, -4))
    assert_close(WarpImage()(moving, second["field"])[inner], second["image"].as_tensor()[inner], rtol=0, atol=0.5)


def test_transforms_work_without_tracking_metadata():
    image, template, labels = (torch.tensor(x)[None] for x in arrays("b", "a", "b_label"))
    item = {"image": image, "image_label": labels, "template": template}
    step = Registerd("image", "template", preset="fast", field_key="field")
    expected = step({key: MetaTensor(value) for key, value in item.items()})
    set_track_meta(False)
    try:
        found = step(item)
        from_files = step({"image": "b.nii.gz", "template": "a.nii.gz"})
        deformed = RandFoldFreeDeformd("image", prob=1.0, label_keys="image_label")(found)
    finally:
        set_track_meta(True)
    for key in ("image", "image_label", "field"):
        assert_close(torch.as_tensor(found[key].numpy()), expected[key].as_tensor())
    assert from_files["image"].shape == deformed["image"].shape == image.shape


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("shape", "guided"), [((30, 41), True), ((12, 64, 64), False)])
def test_a_half_precision_network_gives_fields_in_full_precision(dtype, shape, guided):
    network = randomise(SITReg(len(shape), channels=(8, 8), head_channels=(8, 8), guided=guided), gain=0.8)
    pair = smooth(2, shape, 0.5) + 0.5
    with torch.no_grad():
        expected, found = network(pair), network.to(dtype)(pair.to(dtype))
    assert found.dtype == torch.float32
    assert (found - expected).abs().mean() < 0.1 * expected.abs().mean()


def test_register_takes_a_half_precision_network_and_leaves_it_so():
    network = load_model(MODEL).network.half()
    found, expected = (
        register("a.nii.gz", "b.nii.gz", model=x, precision="float32").forward.field for x in (network, MODEL)
    )
    assert_close(found, expected, rtol=0, atol=0.02)
    assert next(network.parameters()).dtype == torch.float16


@pytest.mark.skipif(not hasattr(torch.compiler, "is_exporting"), reason="needs PyTorch 2.7")
def test_a_compiled_inversion_keeps_its_tolerance_and_its_gradient():
    field = torch.zeros(1, 2, 64, 8)
    field[0, 0] = -0.8 * (torch.arange(64.0) - 31.5).clamp(-20, 20)[:, None] + 0.013
    layer = InvertDeformation(tolerance=1e-5)
    eager, compiled = (
        x(field.requires_grad_()) for x in (layer, torch.compile(layer, backend="aot_eager", fullgraph=True))
    )
    assert_close(compiled, eager, rtol=0, atol=1e-3)
    assert_close(*(torch.autograd.grad(x[:, 0].sum(), field)[0] for x in (compiled, eager)), rtol=0.01, atol=0.01)
