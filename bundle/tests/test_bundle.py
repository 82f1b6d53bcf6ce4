"""The three workflows of this bundle, on generated scans. Run: python -m unittest tests/test_bundle.py"""

import json
import sys
import tempfile
import unittest
from pathlib import Path

import nibabel as nib
import numpy as np
from monai.bundle import create_workflow

BUNDLE = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(BUNDLE))


class TestBundle(unittest.TestCase):
    def setUp(self):
        from sitreg_monai import load_model

        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.folder = Path(scratch.name)
        model = load_model(BUNDLE / "models/model.pt")
        low, high = model.preprocessing.window or (0, 1)
        affine = np.diag([model.preprocessing.spacing or 1] * 3 + [1])
        self.row = {"id": "pair"}
        for side, centre in (("fixed", 11), ("moving", 13)):
            distance = np.linalg.norm(np.indices([24] * model.network.spatial_dims) - centre, axis=0)
            image, label = self.folder / f"{side}.nii", self.folder / f"{side}_label.nii"
            nib.save(nib.Nifti1Image(low + (high - low) * np.exp(-((distance / 7) ** 2)), affine), image)
            nib.save(nib.Nifti1Image(np.uint8(distance < 7), affine), label)
            self.row |= {side: [str(image)] * model.network.in_channels, f"{side}_label": str(label)}

    def run_workflow(self, name, kind, root=BUNDLE, **overrides):
        workflow = create_workflow(
            config_file=str(BUNDLE / f"configs/{name}.json"),
            workflow_type=kind,
            logging_file=False,
            bundle_root=str(root),
            output_dir=str(self.folder / "out"),
            **overrides,
        )
        self.assertEqual(workflow.check_properties(), [])
        workflow.run()
        workflow.finalize()
        return self.folder / "out"

    def test_training(self):
        """Under another root, or this model would become the bundle's default."""
        ids = {"epochs": 1, "steps_per_epoch": 2, "dice_weight": 0, "train#dataset#data": [self.row]}
        output = self.run_workflow("train", "train", self.folder, **ids)
        self.assertTrue((output / "model.pt").is_file())

    def test_inference(self):
        output = self.run_workflow("inference", "infer", **{"dataset#data": [self.row]})
        self.assertEqual(nib.load(output / "pair/warped_label.nii.gz").shape, nib.load(self.row["fixed_label"]).shape)

    def test_evaluation(self):
        output = self.run_workflow("evaluate", "infer", **{"dataset#data": [self.row]})
        summary = json.loads((output / "summary.json").read_text())
        self.assertAlmostEqual(summary["metrics"]["val_dice"], summary["dice"], places=5)
