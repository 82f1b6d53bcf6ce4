"""The resolutions at which scans are compared. A count of voxels is along a volume's side, unless it is a most."""

from types import MappingProxyType

SHAPE_VOXELS = 14  # too few for texture, so that only the shapes of organs agree
SEARCH_VOXELS = 28  # few enough to try many poses, and enough to show organs; the first B-spline level has as many
AFFINE_VOXELS = 42  # the start is fitted no finer, since a deformation follows
JUDGING_VOXELS = 68  # finer than any fit that is being judged, so that fitting noise gains nothing
MOST_VOXELS = MappingProxyType({2: 300_000, 3: 8_000_000})  # by dimension; beyond these, only time grows
NETWORK_VOXELS = 300_000, 5_000_000  # the fewest and the most for a general network, whose finest cells hold eight
