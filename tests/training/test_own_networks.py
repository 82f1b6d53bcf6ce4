"""Any of MONAI's networks as network_def."""

import json
import shutil
from pathlib import Path

import monai.bundle
import pytest
import torch
from helpers import curve, overlay, sitreg, smooth, train

from sitreg_monai import InputError, load_model, save_model
from sitreg_monai.networks import MonaiBaseline

pytestmark = pytest.mark.usefixtures("flat")
SIZES = {"spatial_dims": "@spatial_dims", "in_channels": 2}
UNET = {"_target_": "UNet", **SIZES, "out_channels": 2, "channels": [4, 8, 8], "strides": [2, 2], "norm": "batch"}
BACKBONE = {
    "_target_": "VoxelMorphUNet",
    **SIZES,
    "unet_out_channels": 8,
    "channels": [8] * 4,
    "final_conv_channels": [8],
}
NETWORKS = {
    "UNet": UNET,
    "LocalNet": {
        "_target_": "LocalNet",
        **SIZES,
        "out_channels": 2,
        "num_channel_initial": 4,
        "extract_levels": [0, 2],
    },
    "GlobalNet": {"_target_": "GlobalNet", **SIZES, "image_size": [16, 24], "num_channel_initial": 4, "depth": 1},
    "VoxelMorph": {"_target_": "VoxelMorph", "backbone": BACKBONE, "spatial_dims": 2, "integration_steps": 2},
}


@pytest.mark.parametrize("name", NETWORKS)
def test_it_is_trained_saved_and_scored(name):
    folder = train(
        overlay({"network_def": NETWORKS[name]}), tiny=False, epochs=1, steps_per_epoch=3, precision="float32"
    )
    network = load_model(folder / "model.pt").network
    assert network.architecture["network"]["class"].endswith(name)
    assert network(smooth(2, (21, 34))).shape == (1, 4, 21, 34)
    pairs = "--pairs", "out/phantoms_2d/val_pairs.csv", "--precision", "float32", "--jobs", 1
    assert sitreg("evaluate", *pairs, "--model", "out/model.pt", "--output-dir", "scores") == 0
    assert json.loads(Path("scores/summary.json").read_text())["dice"] == pytest.approx(
        curve(folder, "val_dice")[-1], abs=0.03
    )


def test_it_is_packaged_and_monai_loads_it_with_its_preprocessing_and_terms():
    folder = train(overlay({"network_def": UNET}), tiny=False, epochs=1, terms="Ours.", **{"preprocessing#spacing": 5})
    assert sitreg("package", "--model", folder / "model.pt", "--name", "mine", "--output-dir", "zoo") == 0
    shutil.unpack_archive("zoo/mine.zip", "zoo")
    loaded, stored = monai.bundle.load("mine", bundle_dir="zoo", device="cpu").eval(), load_model(folder / "model.pt")
    pair = smooth(2, (21, 34))
    torch.testing.assert_close(torch.jit.script(loaded)(pair), stored.network(pair))
    save_model(loaded, "again.pt")
    assert (load_model("again.pt").preprocessing, load_model("again.pt").terms) == (stored.preprocessing, "Ours.")


def test_a_network_of_one_size_gives_fields_in_the_voxels_of_any():
    sizes = {"spatial_dims": 2, "in_channels": 2, "image_size": [16, 24], "num_channel_initial": 4, "depth": 1}
    network = MonaiBaseline(2, network={"class": "monai.networks.nets.GlobalNet", **sizes})
    network.backbone.output_block.fc.bias.data[[2, 5]] = torch.tensor([1.0, 3])
    torch.testing.assert_close(network(smooth(2, (32, 12)))[0, :2, 5, 5], torch.tensor([2, 1.5]))


def test_a_network_that_gives_no_field_is_refused_and_a_model_file_imports_nothing_else():
    with pytest.raises(InputError, match=r"network_def: Expected a network from 2 channels to 2 or 4 of fields"):
        train(overlay({"network_def": UNET | {"out_channels": 5}}), tiny=False)
    Path("unasked.py").write_text("open('ran', 'w')")
    for name in ("unasked.Network", "subprocess.Popen"):
        with pytest.raises(ValueError, match="or one that has been imported"):
            MonaiBaseline(2, network={"class": name})
    assert not Path("ran").exists()
