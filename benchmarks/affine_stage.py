"""Does the affine stage help? Equal networks, with and without it, on 2D phantoms in random poses.

python benchmarks/affine_stage.py [DEGREES VOXELS [STEPS SEEDS]]
"""

import argparse

import numpy as np
import torch
import torch.nn.functional as F

from sitreg_monai.geometry import Deformation
from sitreg_monai.geometry.grid import homogeneous
from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.metrics import JacobianStdMetric, LabelDiceMetric
from sitreg_monai.networks import SITReg
from sitreg_monai.training.phantoms import phantom
from sitreg_monai.transforms import WarpImage
from sitreg_monai.workflows import Muon

SIDE, BATCH = 72, 4


def posed_phantoms(seeds, degrees, voxels):
    """Images and labels ``(N, SIDE, SIDE)``, each turned and shifted by up to these amounts."""
    images, labels, centre = [], [], np.full(2, (SIDE - 1) / 2)
    for seed in seeds:
        turn, *shift = np.random.default_rng(seed).uniform(-1, 1, 3) * [np.radians(degrees), voxels, voxels]
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        pose = Deformation.from_matrix(homogeneous(rotation, centre - rotation @ (centre + shift)))
        image, label = (on_canvas(volume.values) for volume in phantom(seed, 2))
        images.append(WarpImage()(image / image.max(), pose.field((SIDE, SIDE))[0]))
        labels.append(WarpImage(labels=True)(label, pose.field((SIDE, SIDE))[0]))
    return torch.cat(images), torch.cat(labels)


def on_canvas(values):
    rows, columns = ((SIDE - size) // 2 for size in values.shape)
    return F.pad(torch.from_numpy(values), [columns, columns, rows, rows])[None]


def trained(affine_channels, images, labels, steps, seed):
    torch.manual_seed(seed)
    network = SITReg(2, channels=(8, 16, 32, 32), head_channels=(0, 16, 32, 32), affine_channels=affine_channels)
    optimiser, loss = Muon(network.parameters(), 3e-3), RegistrationLoss(smoothness=1, dice_weight=1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps, pct_start=0.05, cycle_momentum=False)
    for chosen in torch.randint(len(images), (steps, BATCH, 2), generator=torch.Generator().manual_seed(seed)):
        prediction = network.predict(images[chosen])
        optimiser.zero_grad()
        fields = prediction.forward, prediction.inverse
        loss(fields, images[chosen], None, labels[chosen], prediction.deformable).backward()
        optimiser.step()
        schedule.step()
    return network


def figures(fields, labels):
    warped = [WarpImage(labels=True)(pair[:1], field) for pair, field in zip(labels, fields, strict=True)]
    dice = LabelDiceMetric()(torch.stack(warped), labels[:, 1:])
    return dice.mean().item(), JacobianStdMetric()(fields).mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"degrees": 75, "voxels": 12, "steps": 1200, "seeds": 3}.items():
        parser.add_argument(name, type=int, nargs="?", default=default)
    given = parser.parse_args()
    training = posed_phantoms(range(300), given.degrees, given.voxels)
    pairs, labels = (x.unflatten(0, (-1, 2)) for x in posed_phantoms(range(300, 400), given.degrees, given.voxels))
    print(f"before registration: Dice {figures(torch.zeros_like(pairs), labels)[0]:.3f}")
    for seed in range(given.seeds):
        for name, channels in (("without", 0), ("with", 32)):
            fields = trained(channels, *training, given.steps, seed)(pairs).detach()[:, :2]
            dice, deviation = figures(fields, labels)
            print(f"seed {seed}, {name} the affine stage: Dice {dice:.3f}, SD of Jacobian {deviation:.2f}", flush=True)
