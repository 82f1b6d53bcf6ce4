"""Does the affine stage help? Two equal networks, with and without it, on 2D phantoms in random poses.

python benchmarks/affine_stage.py [DEGREES STEPS]
"""

import sys

import numpy as np
import torch

from sitreg_monai.geometry import Deformation
from sitreg_monai.geometry.grid import homogeneous
from sitreg_monai.losses import RegistrationLoss
from sitreg_monai.metrics import LabelDiceMetric
from sitreg_monai.networks import SITReg
from sitreg_monai.transforms import WarpImage
from sitreg_monai.workflows import Muon
from sitreg_monai.workflows.phantoms import phantom

DEGREES, STEPS = map(int, sys.argv[1:] or (35, 600))
BATCH, MILLIMETRES = 4, 16


def posed_phantoms(seeds):
    images, labels = [], []
    for seed in seeds:
        turn, *shift = np.random.default_rng(seed).uniform(-1, 1, 3) * [np.radians(DEGREES), MILLIMETRES, MILLIMETRES]
        rotation = 1.2 * np.array(
            [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
        )  # shrunk, to stay in view
        image, label = phantom(seed, 2, Deformation.from_matrix(homogeneous(rotation, rotation @ shift)))
        images.append(image.values / image.values.max())
        labels.append(label.values)
    return torch.from_numpy(np.stack(images)), torch.from_numpy(np.stack(labels))


def trained(affine_channels, images):
    torch.manual_seed(0)
    network = SITReg(2, channels=(8, 16, 32, 32), head_channels=(8, 16, 32, 32), affine_channels=affine_channels)
    optimiser, loss = Muon(network.parameters(), 3e-3), RegistrationLoss(smoothness=0.5, dice_weight=1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, STEPS, pct_start=0.05, cycle_momentum=False)
    for chosen in torch.randint(len(images[0]), (STEPS, BATCH, 2), generator=torch.Generator().manual_seed(0)):
        pair, labels = images[0][chosen], images[1][chosen]
        prediction = network.predict(pair)
        optimiser.zero_grad()
        loss((prediction.forward, prediction.inverse), pair, None, labels, prediction.deformable).backward()
        optimiser.step()
        schedule.step()
    return network


def dice(fields, labels):
    warped = [WarpImage(labels=True)(pair[:1], field[:2]) for pair, field in zip(labels, fields, strict=True)]
    return LabelDiceMetric()(torch.stack(warped), labels[:, 1:]).mean().item()


if __name__ == "__main__":
    training = posed_phantoms(range(300))
    pairs, labels = (x.unflatten(0, (-1, 2)) for x in posed_phantoms(range(300, 400)))
    print(f"before registration: Dice {dice(torch.zeros_like(pairs), labels):.3f}")
    for name, channels in (("without", 0), ("with", 32)):
        print(f"{name} the affine stage: Dice {dice(trained(channels, training)(pairs).detach(), labels):.3f}")
