"""The flags of each command. Nothing heavy is imported, so that help and usage errors come at once."""

import argparse
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NoReturn

from .. import __version__
from ..io.bundle import bundle_file
from ..registration.settings import DEFAULTS, OPTIONS, explained, flag_of

_EXAMPLES = MappingProxyType(
    {
        "register": """
  sitreg register --fixed t1.nii.gz --moving flair.nii.gz --output-dir result
  sitreg register --pairs pairs.csv --output-dir results""",
        "apply": """
  sitreg apply --transform result --input t2.nii.gz --output t2_on_fixed.nii.gz
  sitreg apply --transform result --input aseg.mgz --output on_fixed.mgz""",
        "convert": """
  sitreg convert --transform result --to fsl --output warp.nii.gz
  sitreg convert --transform affine.mat --inverse --to itk --output back.tfm""",
        "motion": """
  sitreg motion --input bold.nii.gz --output-dir moco
  sitreg motion --input cine.nii.gz --deformable --output-dir beating""",
        "measure": """
  sitreg measure --transform result --labels aseg.mgz --output-dir volumes""",
        "template": """
  sitreg template --subjects subjects.csv --output-dir template""",
        "segment": """
  sitreg segment --image scan.nii.gz --atlases atlases.csv --output labels.nii.gz""",
        "evaluate": """
  sitreg evaluate --pairs pairs.csv --results results
  sitreg evaluate --pairs pairs.csv --smoothness 3 --output-dir smoother""",
        "compare": """
  sitreg compare results smoother --output-dir comparison""",
        "package": """
  sitreg package --model run/model.pt --name my_model --output-dir zoo""",
    }
)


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
    parser = _Parser(
        prog="sitreg",
        description="Symmetric, inverse consistent, fold-free registration of 2D and 3D medical images.",
        epilog="`sitreg COMMAND --help` gives a command's options, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"sitreg-monai {__version__}")
    parser.add_argument("--config-dir", action=_PrintConfigDir, nargs=0, help="print where the workflows' configs are")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=summary,
            usage=f"sitreg {name} [options]",
            description=f"{summary[0].upper()}{summary[1:]}.\n\nexamples:{_EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        added.add_argument(
            "--overwrite", action="store_true", help="replace output that is out of date (default: refuse to)"
        )
        return added

    _register_flags(command("register", "register two scans, or each pair of a list"))
    _apply_flags(command("apply", "take an image, series, label map, points or a mesh through transforms"))
    _convert_flags(command("convert", "merge, invert and write transforms for another tool"))
    _motion_flags(command("motion", "correct the motion between the volumes of a series"))
    _measure_flags(command("measure", "measure each label's change of volume, and the log Jacobian"))
    _template_flags(command("template", "build an unbiased average of a cohort"))
    _segment_flags(command("segment", "label a scan from labelled atlases"))
    _evaluate_flags(command("evaluate", "score results of this or another tool, or register and score"))
    _compare_flags(command("compare", "put evaluations side by side, with a significance test"))
    _package_flags(command("package", "write a model and its workflows as a MONAI Model Zoo bundle"))
    return parser


def _path(group: Any, flag: str, metavar: str, help_: str, **settings: Any) -> None:
    required = " (required)" if settings.get("required") else ""
    group.add_argument(flag, type=Path, metavar=metavar, help=help_ + required, **settings)


def _option(group: Any, flag: str, help_: str, otherwise: object, **settings: Any) -> None:
    """``otherwise`` describes what happens without the flag."""
    group.add_argument(flag, help=f"{help_} (default: {otherwise})", **settings)


def _register_flags(parser: argparse.ArgumentParser) -> None:
    _path(parser, "--output-dir", "DIR", "the folder for the warped image, the fields and the report", required=True)
    _option(
        parser,
        "--export",
        "also write the fields as RAS vectors or for Learn2Reg, the Jacobian determinant, or both scans half-way",
        "none of these",
        nargs="+",
        action="extend",
        default=[],
        choices=("ras", "learn2reg", "jacobian", "halfway"),
    )
    inputs = parser.add_argument_group("inputs: two scans, or a list")
    _path(inputs, "--fixed", "IMAGE", "the scan that stays in place: a file or a DICOM folder")
    _path(inputs, "--moving", "IMAGE", "the scan that is warped onto it")
    _path(inputs, "--pairs", "LIST", "a CSV or JSON file with the columns fixed and moving; each row gets DIR/<id>/")
    for side in ("fixed", "moving"):
        _path(inputs, f"--{side}-mask", "IMAGE", f"compare only the voxels inside this mask of the {side} scan")
        _path(inputs, f"--{side}-exclude", "IMAGE", f"leave out this mask of the {side} scan, such as a lesion")
        _path(inputs, f"--{side}-label", "IMAGE", f"the {side} scan's label map, for Dice or for --guide")
        _path(inputs, f"--{side}-points", "FILE", f"the {side} scan's landmarks, for their error or for --guide")
    _points_space_flag(inputs)
    _settings_flags(parser, with_those_of_one_pair=True)


def _settings_flags(parser: argparse.ArgumentParser, with_those_of_one_pair: bool = False) -> None:
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors (default: progress too)")
    _option(
        parser, "--jobs", "registrations to run at once", "one for each core, as memory allows", type=int, metavar="N"
    )
    method = parser.add_argument_group("method")
    for name, option in OPTIONS.items():
        if with_those_of_one_pair or not option.is_for_one_pair:
            _setting_flag(method, name)


def _setting_flag(group: Any, name: str) -> None:
    """Its value is ``None`` unless it is given."""
    option = OPTIONS[name]
    how: dict[str, Any] = {"type": option.kind, "choices": option.choices or None, "metavar": option.metavar}
    help_ = explained(name).replace("%", "%%")
    if option.kind is bool:
        how = {"action": "store_true", "default": None}
    elif isinstance(DEFAULTS[name], tuple):
        how["action"] = "append"
        help_ = f"{help_}; repeat the flag for several"
    group.add_argument(flag_of(name), help=help_, **how)


def _transform_flag(parser: argparse.ArgumentParser, help_: str) -> None:
    chain = "; repeat it for a chain, in the order that the moving image goes through it"
    _path(parser, "--transform", "TRANSFORM", help_ + chain, required=True, action="append")


def _apply_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    _transform_flag(parser, "a result folder, or a transform of ITK, ANTs, 3D Slicer, FreeSurfer or DICOM")
    kinds = "an image, series, label map, point file, mesh, RTSTRUCT, RTDOSE or SEG"
    _path(parser, "--input", "FILE", f"{kinds} in the moving space", required=True)
    _path(parser, "--output", "FILE", "the same in the fixed space; for DICOM, a .dcm file or a folder", required=True)
    add("--inverse", "go from the fixed space to the moving one", "from moving to fixed", action="store_true")
    add(
        "--labels",
        "the input is a label map, whose values must not be blended",
        "if it says so, or plainly is",
        action="store_true",
    )
    add(
        "--interpolation",
        "cubic is sharper than linear; label gives a label map smooth outlines",
        "linear, or nearest for a label map",
        choices=("linear", "nearest", "cubic", "label"),
    )
    add("--fill", "the value where the input has no data", "its background", type=float, metavar="VALUE")
    add(
        "--reference",
        "the image whose grid the output takes, and for DICOM its patient and study; for points, the moving image",
        "the grid that the transform records",
        type=Path,
        metavar="IMAGE",
    )
    add(
        "--directions",
        "the input holds vectors or tensors as FSL or MRtrix writes them, or none",
        "what the file declares",
        choices=("fsl", "mrtrix", "none"),
    )
    add(
        "--modulate",
        "where a result of --axis undoes an EPI's distortion, also undo the piling up of its signal",
        "for an image about as bright as the registered EPI",
        choices=("yes", "no"),
    )
    _points_space_flag(parser)
    _setting_flag(parser, "max_memory")


def _convert_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    _transform_flag(parser, "a result folder or a transform file")
    formats = ("itk", "fsl", "lta", "afni", "dicom")
    parser.add_argument("--to", required=True, choices=formats, help="the format to write; ANTs reads itk (required)")
    _path(parser, "--output", "FILE", "a matrix, or a field if the name is that of an image", required=True)
    add(
        "--from",
        "the tool that wrote a matrix or a field which does not state its coordinates",
        "what the file states",
        dest="tool",
        choices=("fsl", "afni", "greedy", "fsl-relative", "fsl-absolute"),
    )
    for side in ("fixed", "moving"):
        add(f"--{side}", f"the transform's {side} image", "the grid that it records", type=Path, metavar="IMAGE")
    add("--inverse", "write the inverse of the whole chain", "the chain itself", action="store_true")
    _setting_flag(parser, "max_memory")


def _motion_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    _path(parser, "--input", "SERIES", "a 4D file, a DICOM folder, or a file for each volume", required=True, nargs="+")
    _path(parser, "--output-dir", "DIR", "the folder for corrected.nii.gz, motion.tsv and the report", required=True)
    add("--reference", "what to align to: an image, or a volume's number from 0", "the average", metavar="IMAGE_OR_N")
    add("--mask", "compare only the voxels inside this mask of the reference", "all", type=Path, metavar="IMAGE")
    add("--deformable", "deform each volume, as for breathing", "move it rigidly", action="store_true")
    add("--interpolation", "of the corrected series", "cubic", choices=("cubic", "linear", "nearest"), default="cubic")
    _settings_flags(parser)


def _measure_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    _transform_flag(parser, "a result of any tool, or a folder of results such as a template's")
    _path(parser, "--output-dir", "DIR", "the folder for volumes.csv and log_jacobian.nii.gz", required=True)
    add("--labels", "a label map of the fixed image", "a template's own, or none", type=Path, metavar="IMAGE")
    _path(parser, "--pairs", "LIST", "the list that the results came from, whose column fixed_label has the labels")
    add("--inverse", "measure from the moving image, with its labels", "from the fixed one", action="store_true")
    add("--without-affine", "leave out the overall change of the affine part", "include it", action="store_true")
    add("--jobs", "results to measure at once", 1, type=int, default=1, metavar="N")
    _setting_flag(parser, "max_memory")


def _evaluate_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    _path(parser, "--pairs", "LIST", "a CSV or JSON list of pairs, with their labels or landmarks", required=True)
    add("--results", "score DIR/<id>/ of this tool, ITK or ANTs", "register each pair", type=Path, metavar="DIR")
    add("--output-dir", "the folder for metrics.csv and summary.json", "that of --results", type=Path, metavar="DIR")
    add("--cycle", "also register each pair the other way round, for the cycle error", "one way", action="store_true")
    _points_space_flag(parser)
    _settings_flags(parser, with_those_of_one_pair=True)


def _template_flags(parser: argparse.ArgumentParser) -> None:
    listed = "a folder of scans, or a CSV or JSON list with the column image and perhaps label"
    _path(parser, "--subjects", "LIST", listed, required=True)
    _path(parser, "--output-dir", "DIR", "the folder for the template; each subject gets DIR/<id>/", required=True)
    _option(parser, "--rounds", "rounds of deformable registration and averaging", 3, type=int, default=3, metavar="N")
    _settings_flags(parser)


def _segment_flags(parser: argparse.ArgumentParser) -> None:
    listed = "a CSV or JSON list with the columns image and label, or a folder with images/ and labels/"
    _path(parser, "--atlases", "LIST", listed, required=True)
    scans = parser.add_argument_group("one scan, or a list")
    _path(scans, "--image", "IMAGE", "the scan to label")
    _path(scans, "--output", "LABELS", "the label map to write; the confidence and the report are put beside it")
    _path(scans, "--subjects", "LIST", "a folder or a list of scans to label, in place of --image")
    _path(scans, "--output-dir", "DIR", "the folder for their label maps, as DIR/<id>.nii.gz")
    _settings_flags(parser)


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    evaluated = "a folder that `sitreg evaluate` wrote, or its metrics.csv; the others are tested against the first"
    _path(parser, "evaluations", "EVALUATION", evaluated, nargs="+")
    add("--names", "a name for each evaluation", "those of the folders", nargs="+", metavar="NAME")
    add("--output-dir", "also write the table and a box plot here", "only print the table", type=Path, metavar="DIR")


def _package_flags(parser: argparse.ArgumentParser) -> None:
    add = partial(_option, parser)
    _path(parser, "--output-dir", "DIR", "the folder for the zip file", required=True)
    add(
        "--model", "general, hippocampus, or a model file", "hippocampus", default="hippocampus", metavar="NAME_OR_PATH"
    )
    add("--name", "the name of the zip file, and of the folder in it", "sitreg_<shipped model>, or sitreg_model")


def _points_space_flag(group: Any) -> None:
    _option(
        group,
        "--points-space",
        "the coordinates of point files: millimetres, or voxel indices from 0 (Learn2Reg) or from 1 (DIR-Lab)",
        "what the file states",
        choices=("ras", "lps", "voxel", "voxel1"),
    )
