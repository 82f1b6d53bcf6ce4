import numpy as np
import torch
import torch.nn.functional as F
from scipy.spatial.transform import Rotation


def smooth(channels, shape, amplitude=1.0, batch=1, seed=0, dtype=torch.float32):
    """Random values within ±amplitude that vary over about five voxels."""
    coarse = [size // 5 + 2 for size in shape]
    noise = torch.rand(batch, channels, *coarse, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    mode = "trilinear" if len(shape) == 3 else "bilinear"
    return F.interpolate(amplitude * (2 * noise - 1), shape, mode=mode, align_corners=True)


def randomise(network, gain=1.0, seed=0):
    """Give every convolution large random weights, the ones that start near zero included."""
    torch.manual_seed(seed)
    for weight in network.parameters():
        if weight.ndim > 1:
            torch.nn.init.kaiming_uniform_(weight, a=1)
            weight.data *= gain
    return network.eval()


def affine(spacing=(1, 1, 1), degrees=(0, 0, 0), origin=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    matrix[:3, 3] = origin
    return matrix
