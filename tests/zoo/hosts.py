"""Run a bundle on a file by MONAI Label's and MONAI Deploy's own code: hosts.py HOSTS BUNDLE PAIR OUTPUT

What those need only for their servers and GPUs is replaced by stand-ins.
"""

import importlib.abc
import importlib.machinery
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest.mock import MagicMock

import monai
import nibabel as nib
import numpy as np
import torch


class StandIn(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name, path, target=None):
        frame = sys._getframe(1)
        while "importlib" in frame.f_code.co_filename:
            frame = frame.f_back
        is_theirs = frame.f_code.co_filename.startswith(hosts) and not name.startswith("monai")
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if is_theirs else None

    def create_module(self, spec):
        plain = {"__init__": lambda *_, **__: None}
        return MagicMock(
            __path__=[], __all__=["Operator", "Fragment", "OperatorSpec"], Operator=type("Operator", (), plain)
        )

    def exec_module(self, module):
        pass


def by_label():
    from monailabel.tasks.infer.bundle import BundleInferTask

    task = BundleInferTask(bundle, {})
    return task({"image": pair, "device": "cpu", "skip_writer": True})[1]["pred"]


def by_deploy():
    operators = sys.modules["monai.deploy.operators"] = ModuleType("operators")  # without those for DICOM
    operators.__path__ = [str(Path(hosts, "monai/deploy/operators"))]
    from monai.deploy.core import IOType
    from monai.deploy.operators.monai_bundle_inference_operator import IOMapping, MonaiBundleInferenceOperator

    ports = [[IOMapping(name, np.ndarray, IOType.IN_MEMORY)] for name in ("image", "pred")]
    operator = MonaiBundleInferenceOperator(
        None,
        app_context=SimpleNamespace(models=None),
        input_mapping=ports[0],
        output_mapping=ports[1],
        bundle_path=bundle,
    )
    sent = {}
    channels = nib.load(pair).get_fdata(dtype="f4")
    operator.compute(
        SimpleNamespace(receive=lambda _: channels),
        SimpleNamespace(emit=lambda value, name: sent.update({name: value})),
        None,
    )
    return sent["pred"]


if __name__ == "__main__":
    hosts, bundle, pair, output = sys.argv[1:]
    sys.path.append(hosts)
    monai.__path__.append(str(Path(hosts, "monai")))
    sys.meta_path.append(StandIn())
    torch.save([torch.from_numpy(np.asarray(run())).squeeze() for run in (by_label, by_deploy)], output)
