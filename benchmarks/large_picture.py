"""Time and memory of the whole command on two generated square pictures.

python benchmarks/large_picture.py PIXELS_A_SIDE
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from large_pair import measure

# In a process of its own, since a child's peak of memory starts from its parent's size.
DRAW = """
import sys, numpy as np
from PIL import Image
from scipy import ndimage
texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(500, 500)), 3)
y, x = np.indices(texture.shape)
bent = ndimage.map_coordinates(texture, [y + 4 * np.sin(x / 50), x + 4 * np.cos(y / 60)], mode="mirror")
for values, file in zip((texture, bent), sys.argv[2:]):
    picture = Image.fromarray((128 + 40 * values / texture.std()).clip(0, 255).astype("u1"))
    picture.resize([int(sys.argv[1])] * 2, Image.BICUBIC).save(file)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        pictures = [Path(scratch, f"{name}.png") for name in ("fixed", "moving")]
        subprocess.run([sys.executable, "-c", DRAW, sys.argv[1], *pictures], check=True)
        measure(*pictures, Path(scratch, "result"), ())
