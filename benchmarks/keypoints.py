"""What keypoints add to training: the same run with and without them.

    python benchmarks/keypoints.py TRAINING_PAIRS VALIDATION_PAIRS OUTPUT_DIR [--weights 0 0.2] [--unguided]

As in Learn2Reg's lung task, the keypoints are many and automatic: the optimiser matches 3,000 points of each training
pair's foreground. The validation pairs are scored on their own landmarks.
"""

import argparse
from pathlib import Path

import monai.bundle
import numpy as np

from sitreg_monai import load_model, register
from sitreg_monai.io.bundle import bundle_file
from sitreg_monai.io.files import write_csv
from sitreg_monai.io.images import read_image
from sitreg_monai.io.lists import read_pairs
from sitreg_monai.io.subjects import Item, Pair


def with_keypoints(pair: Pair, folder: Path) -> Item:
    fixed = read_image(pair.fixed.image)
    voxels = np.random.default_rng(0).choice(np.argwhere(fixed.values > fixed.values.mean()), 3000)
    points = fixed.grid.to_world(voxels)
    matched = register(pair.fixed.image, pair.moving.image).apply_to_points(points, inverse=True)
    row = {}
    for side, own in (("fixed", points), ("moving", matched)):
        file = folder / f"{pair.id}_{side}.csv"
        write_csv(file, [dict(zip("ras", point, strict=True)) for point in own.tolist()], list("ras"))
        row |= {side: str(getattr(pair, side).image.absolute()), f"{side}_points": file.name}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("training", "validation", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--weights", type=float, nargs="+", default=[0, 0.2])
    parser.add_argument("--unguided", action="store_true", help="with the paper's heads")
    arguments = parser.parse_args()
    heads = {"network_def#guided": False, "network_def#repeats": 1} if arguments.unguided else {}
    pairs = arguments.output / "pairs.csv"
    if not pairs.exists():
        rows = [with_keypoints(pair, arguments.output) for pair in read_pairs(arguments.training)]
        write_csv(pairs, rows, list(rows[0]))
    for weight in arguments.weights:
        folder = arguments.output / f"weight_{weight:g}"
        configs = [str(bundle_file("configs", name)) for name in ("train.json", "keypoints.json")]
        lists = {"datalist": str(pairs), "val_datalist": str(arguments.validation)}
        monai.bundle.run(
            "training",
            config_file=configs,
            output_dir=str(folder),
            keypoint_weight=weight,
            compare=False,
            **lists,
            **heads,
        )
        print(f"keypoint_weight {weight:g}: {load_model(folder / 'model.pt').scores['val_tre_mm']:.2f} mm")


if __name__ == "__main__":
    main()
