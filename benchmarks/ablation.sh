#!/usr/bin/env bash
# The paper's ablations and VoxelMorph, each with 150 steps of the default config, in one table.
#     benchmarks/ablation.sh DATA_DIR OUTPUT_DIR      DATA_DIR holds train.csv and val_pairs.csv
set -euo pipefail
data=$1 out=$2

train() {
    python -m monai.bundle run training --config_file "$2" --datalist "$data/train.csv" --epochs 3 \
        --output_dir "$out/models/$1"
}
evaluate() {
    python -m monai.bundle run evaluating --config_file configs/evaluate.json --datalist "$data/val_pairs.csv" \
        --checkpoint "$out/models/$1/model.pt" --variant "$2" --output_dir "$out/$1-$2"
}

train sitreg configs/train.json
evaluate sitreg standard
evaluate sitreg complete
for overlay in non_symmetric velocity voxelmorph; do
    train $overlay "['configs/train.json', 'configs/$overlay.json']"
    evaluate $overlay standard
done
sitreg compare "$out"/sitreg-{standard,complete} "$out"/{non_symmetric,velocity,voxelmorph}-standard \
    --output-dir "$out" --overwrite
