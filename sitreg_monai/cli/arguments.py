"""The flags of each command. Nothing heavy is imported, so that help and usage errors come at once."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..io.bundle import bundle_file


class _Once(argparse.Action):
    """Stores a value. argparse would let a second use of a flag silently replace the first."""

    def __call__(
        self, parser: argparse.ArgumentParser, space: argparse.Namespace, values: Any, flag: Any = None
    ) -> None:
        given = vars(space).setdefault("flags_given", set())
        if self.dest in given:
            parser.error(f"{flag} is given twice")
        given.add(self.dest)
        setattr(space, self.dest, self.const if self.nargs == 0 else values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(**settings, allow_abbrev=False)
        self.register("action", None, _Once)
        self.register("action", "store_true", partial(_Once, nargs=0, const=True, default=False))  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


class _PrintConfigDir(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(bundle_file("configs"))
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sitreg", description="Symmetric, inverse consistent, fold-free image registration.")
    parser.add_argument("--version", action="version", version=f"sitreg-monai {__version__}")
    parser.add_argument("--config-dir", action=_PrintConfigDir, nargs=0, help="print where the workflows' configs are")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        added.add_argument(
            "--overwrite", action="store_true", help="replace output that is out of date, but never an input"
        )
        return added

    _register_flags(command("register", "register two scans, or each pair of a list"))
    _apply_flags(command("apply", "take an image, series, label map, points or a mesh through transforms"))
    _convert_flags(command("convert", "merge, invert and write transforms for another tool"))
    _motion_flags(command("motion", "align the volumes of a series"))
    _measure_flags(command("measure", "measure each label's change of volume, and the log Jacobian"))
    _template_flags(command("template", "build an unbiased average of a cohort"))
    _segment_flags(command("segment", "label a scan from labelled atlases"))
    _evaluate_flags(command("evaluate", "score results of this or another tool, or register and score"))
    _compare_flags(command("compare", "put evaluations side by side, with a significance test"))
    _package_flags(command("package", "write a model and its workflows as a MONAI Model Zoo bundle"))
    return parser


def _register_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output-dir", type=Path, required=True, metavar="DIR", help="the result folder")
    parser.add_argument(
        "--export",
        nargs="+",
        action="extend",
        default=[],
        choices=("ras", "learn2reg", "jacobian", "halfway"),
        help="also write other field formats, the change of volume, or both scans in their half-way space",
    )
    inputs = parser.add_argument_group("inputs: two scans, or a list")
    for side in ("fixed", "moving"):
        inputs.add_argument(f"--{side}", type=Path, metavar="IMAGE", help=f"the {side} scan: a file or DICOM folder")
        inputs.add_argument(
            f"--{side}-mask", type=Path, metavar="IMAGE", help="compare only the voxels inside this mask"
        )
        inputs.add_argument(f"--{side}-exclude", type=Path, metavar="IMAGE", help="leave out a lesion or an implant")
        inputs.add_argument(f"--{side}-label", type=Path, metavar="IMAGE", help="its labels, to score or to guide")
        inputs.add_argument(f"--{side}-points", type=Path, metavar="FILE", help="its landmarks, to score or to guide")
    inputs.add_argument("--pairs", type=Path, metavar="LIST", help="CSV or JSON; writes DIR/<id>/ for each row")
    _points_space_flag(inputs)
    _pair_flags(_method_flags(parser))


def _pair_flags(add: Callable) -> None:
    add("--linear-only", action="store_true", default=None, help="stop after the rigid or affine pre-alignment")
    add("--initial", type=Path, metavar="TRANSFORM", help="a result folder or a linear transform to go on from")
    add("--guide", action="append", choices=("points", "labels"), help="let the given ones steer; may be given twice")
    add("--axis", choices=("i", "j", "k"), help="deform only along this voxel axis of the moving image, as for an EPI")


def _method_flags(parser: argparse.ArgumentParser) -> Callable:
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="pairs to register at once (default: one for each core, as memory allows)"
    )
    add = parser.add_argument_group("method").add_argument
    add("--model", metavar="NAME_OR_PATH", help="a model file, or 'hippocampus'; without one, each pair is optimised")
    add("--refine", action="store_true", default=None, help="optimise each pair after the model's prediction")
    add(
        "--prealign", choices=("none", "centre", "rigid", "affine"), help="default: the model's, or whichever ends best"
    )
    add("--preset", choices=("fast", "accurate"), help="of the optimisation; default: accurate")
    add("--smoothness", type=float, metavar="WEIGHT", help="larger is smoother; default: 1")
    add("--similarity", choices=("auto", "correlation", "mi", "mind"), help="what is compared; default: auto")
    add("--spacing", type=float, metavar="MM", help="of the working grid; default: the model's, or the scans'")
    add("--recipe", type=Path, metavar="FILE", help="replay another result's recipe.json, and choose nothing anew")
    add("--variant", choices=("complete", "standard"), help="how a network's updates compose; default: complete")
    add("--precision", choices=("auto", "float32", "bfloat16"), help="of a network's convolutions; default: auto")
    add("--device", help="a PyTorch device such as cuda, or auto for a GPU if there is one; default: cpu")
    add("--max-memory", type=float, metavar="GB", help="refuse pairs that need more; default: the machine's")
    return add


def _apply_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--transform",
        type=Path,
        required=True,
        action="append",
        help="a result folder, or a transform of ITK, ANTs, 3D Slicer, FreeSurfer or DICOM; repeat it for a chain",
    )
    add(
        "--input",
        type=Path,
        required=True,
        help="an image, series, label map, point file, mesh, RTSTRUCT, RTDOSE or SEG in the moving space",
    )
    add(
        "--output",
        type=Path,
        required=True,
        help="the same in the fixed space; for DICOM, a .dcm file or a folder of slices",
    )
    add("--inverse", action="store_true", help="go from the fixed space to the moving one")
    add("--labels", action="store_true", help="copy the nearest value instead of interpolating")
    add("--interpolation", choices=("linear", "nearest", "cubic", "label"), help="label gives labels smooth outlines")
    add("--fill", type=float, metavar="VALUE", help="what lies outside the input; default: its background")
    add(
        "--reference",
        type=Path,
        metavar="IMAGE",
        help="the output's grid, and for DICOM its patient and study; for points, the moving image",
    )
    _points_space_flag(parser)


def _convert_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--transform",
        type=Path,
        required=True,
        action="append",
        help="a result folder or a file; repeat it for a chain",
    )
    add("--to", required=True, choices=("itk", "fsl", "lta", "afni", "dicom"), help="the format to write")
    add("--output", type=Path, required=True, help="the file to write; an image's ending asks for a field")
    add("--from", dest="tool", choices=("fsl", "afni", "greedy"), help="the tool that wrote a bare matrix or field")
    add("--fixed", type=Path, metavar="IMAGE", help="the transform's fixed image; default: the grid that it records")
    add("--moving", type=Path, metavar="IMAGE", help="the transform's moving image; default: the grid that it records")
    add("--inverse", action="store_true", help="write the way back, from the fixed image to the moving one")


def _motion_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--input", type=Path, required=True, nargs="+", metavar="SERIES", help="a 4D file, or a file for each volume")
    add("--output-dir", type=Path, required=True, metavar="DIR", help="for corrected.nii.gz, motion.tsv and the rest")
    add("--reference", metavar="IMAGE_OR_NUMBER", help="an image, or a volume's number from 0; default: their average")
    add("--mask", type=Path, metavar="IMAGE", help="compare only the voxels inside this mask of the reference")
    add("--deformable", action="store_true", help="deform each volume, as for breathing; default: move it rigidly")
    add("--interpolation", choices=("cubic", "linear", "nearest"), default="cubic", help="default: cubic")
    _method_flags(parser)


def _measure_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--transform",
        type=Path,
        required=True,
        action="append",
        help="a result of any tool, or a folder of results such as a template's; repeat it for a chain",
    )
    add("--labels", type=Path, metavar="IMAGE", help="a label map of the fixed image; default: a template's own")
    add("--pairs", type=Path, metavar="LIST", help="the list that the results came from, with each pair's labels")
    add("--output-dir", type=Path, required=True, metavar="DIR", help="for volumes.csv and log_jacobian.nii.gz")
    add("--inverse", action="store_true", help="measure from the moving image, whose labels are then given")
    add("--without-affine", action="store_true", help="leave out the overall change that the affine part makes")
    add("--jobs", type=int, default=1, metavar="N", help="results to measure at once; default: 1")


def _evaluate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--pairs", type=Path, required=True, metavar="LIST", help="CSV or JSON, with labels or landmarks")
    add("--results", type=Path, metavar="DIR", help="score DIR/<id>/ instead of registering: ours, ITK's or ANTs'")
    add("--output-dir", type=Path, metavar="DIR", help="for metrics.csv and summary.json; default: --results")
    add("--cycle", action="store_true", help="also register each pair the other way round, for the cycle error")
    _points_space_flag(parser)
    _pair_flags(_method_flags(parser))


def _template_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--subjects",
        type=Path,
        required=True,
        metavar="LIST",
        help="CSV or JSON with 'image' and perhaps 'label'; or a folder",
    )
    add(
        "--output-dir", type=Path, required=True, metavar="DIR", help="for the template, and DIR/<id>/ for each subject"
    )
    add("--rounds", type=int, default=3, metavar="N", help="of deformable registration and averaging; default: 3")
    _method_flags(parser)


def _segment_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--atlases", type=Path, required=True, metavar="LIST", help="CSV or JSON with 'image' and 'label'; or a folder")
    add("--image", type=Path, metavar="IMAGE", help="the scan to label")
    add("--output", type=Path, metavar="LABELS", help="its label map; the other files get the same name with an ending")
    add("--subjects", type=Path, metavar="LIST", help="several scans, in place of --image")
    add("--output-dir", type=Path, metavar="DIR", help="for DIR/<id>.nii.gz and the other files of each")
    _method_flags(parser)


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "evaluations",
        type=Path,
        nargs="+",
        metavar="EVALUATION",
        help="folder or metrics.csv; the first is the reference",
    )
    add("--names", nargs="+", metavar="NAME", help="one for each evaluation; default: the folders'")
    add("--output-dir", type=Path, metavar="DIR", help="also write the table and a box plot here")


def _package_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output-dir", type=Path, required=True, metavar="DIR", help="where the zip goes")
    parser.add_argument("--model", default="hippocampus", metavar="NAME_OR_PATH", help="default: hippocampus")
    parser.add_argument("--name", help="of the zip and the folder in it")


def _points_space_flag(parser: Any) -> None:
    parser.add_argument(
        "--points-space",
        choices=("ras", "lps", "voxel", "voxel1"),
        help="for point files that do not state it: millimetres, or indices from 0 (Learn2Reg) or from 1 (DIR-Lab)",
    )
