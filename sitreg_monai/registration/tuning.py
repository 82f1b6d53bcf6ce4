"""Every constant that the automatic choices depend on, with its reason. Sizes in voxels count along a volume's side.

The pose search and the preparation of scans keep theirs, since trained models have learnt on what they give.
"""

# Resolutions
from types import MappingProxyType

SEARCH_VOXELS = 28  # few enough to try many poses, and enough to show organs; the first B-spline level has as many
AFFINE_VOXELS = 42  # the start is fitted no finer, since a deformation follows
JUDGING_VOXELS = 68  # finer than any fit that is being judged, so that fitting noise gains nothing
PROBE_VOXELS = 18  # a trial deformation that costs a tenth of a second
MOST_VOXELS = MappingProxyType(
    {2: 300_000, 3: 8_000_000}
)  # by dimension; beyond these, time grows and accuracy does not
MOST_VOXELS_WITHOUT_DETAIL = 3_000_000  # where fine detail does not agree, a finer grid finds nothing
NETWORK_VOXELS = 300_000, 5_000_000  # the fewest and the most for a general network, whose finest cells hold eight
FAST_SPACING = 1.5  # times the scans' voxels, under the fast preset
MOST_UPSAMPLING = 3  # voxels to a thick slice; between very thick ones there is nothing more to find

# The start
CONVINCING_SCORE = 0.7  # no wrong pose reached it in trials, so the search may stop
CHANCE_AGREEMENT = 0.2  # two unrelated scans stay below it
POSE_PRIOR = 0.15  # what a large rotation or scale costs, so that the headers win a close call
AFFINE_STRAIN = 0.3  # holds scaling back where a thin stack says little about it
EQUALISATION = 0.6  # lifts faint outlines, as of a body in PET, above what counts as flat
CLEAR_GAIN = 0.08  # in the log odds of agreement; fits that end closer than this are equally good
FULL_OVERLAP = 0.9  # edges take some overlap from any pose, so only less than this counts against one
PROBE_REGULARISATION = MappingProxyType({2: 0.8, 3: 0.08})  # by dimension; loose, so that a poor start can catch up
GENTLE_REGULARISATION = 2.5  # so stiff that structures without a counterpart hardly bend it
END_WEIGHT = 0.9  # of how a start ends, against how it begins; a quick trial cannot see all that a poor one costs
MASKING_GAIN = 0.2  # in the log odds of agreement, for giving up the outline that a blank background draws
LEAST_UNMATCHED_SHARE = 0.05  # of a scan's foreground, deep in the other's blank, before that blank is doubted
BLANK_DEPTH = 0.08  # of a scan's side; outlines of unlike anatomy differ by less

# A series. Sizes here are in the scans' own voxels.
TRACKING_VOXELS = 72  # along a side; a finer scan is thinned, since six parameters gain nothing from more
LIKE_CONTRAST = 0.996  # the correlation of two blurred volumes that differ by noise alone lies above this
LIKE_IN_NOISE = 0.85  # and above this if noise hides a whole direction of motion, where blurring gains the most
LIKE_BLUR = 0.7  # removes the detail whose place interpolation gets wrong
LIKE_STEP = 1.6  # between samples, which is all that this blur leaves to see
LIKE_VARIANCE = 0.015  # below it a window counts for less, so that strong edges decide and not noise
UNLIKE_BLUR = 0.5  # the least that keeps noise and interpolation from deciding

# The objective
CORRELATION_WEIGHT = 1.3  # with the next, each term pulls about equally on scans of one contrast
MIND_WEIGHT = 4.0
PLANAR_MIND_WEIGHT = 0.8  # a plane has only two of the descriptor's six diagonals
INFORMATION_WEIGHT = 0.6  # pulls about as hard as the correlation alone
FLAT_VARIANCE = 1.5e-3  # below it a window holds noise, for intensities in [0, 1]
DETAIL_AGREES = 0.35, 0.48  # between these squared correlations, the exact term takes over from the robust one
CONTRASTS_OPPOSE = 0.06, 0.2  # between these shares of negative correlation, edges cease to correspond
OPPOSED_CORRELATION = 0.25  # what is then left of the correlation's weight
REGULARISATION = 0.062  # lower fits noise, and lets exported fields fold
PLANAR_REGULARISATION = 2.4  # times that, since a 2D window holds a sixth of the evidence
QUIET_FACTOR = 8  # so much stiffer where nothing strains, since what little moves there follows noise
QUIET_STRAIN = 0.06  # squared; half of that factor is left here
HARDENING = 1.5  # keeps large strains from growing until a sampled field folds
SEARCH_RADIUS = 5  # steps of each scan, which together span a quarter of its side
SEARCH_WEIGHT = 6  # times the regularisation; loose, since its result has to prove better than none
TRUST = 0.8  # the share of an earlier deformation that is not regularised again, or large motion would fall short
TRUSTED_WIDTH = 3.0  # control points; what coarser levels left rougher than this is regularised in full
EVEN_EVIDENCE = 0.15  # the gain in log odds at which the regularisation is doubled
MOST_STIFFENING = 500  # the result is then as good as linear
PLANAR_STIFFENING = 0.25  # an exponent; a trial in a plane has too few pixels to show a small gain
ONE_AXIS_FACTOR = 0.15  # on the regularisation where detail agrees, since any edge then settles the one unknown
REFINING_FACTOR = 4.5  # on the regularisation, since the roughness of a network and of its refinement add up

# Guidance. The weights grow with the regularisation, so that a stiff result follows its guides too.
LANDMARK_WEIGHT = 400.0  # a landmark then ends within about a tenth of a voxel
CENTRE_WEIGHT = 1000.0  # enough to draw an organ past its neighbours
LABEL_WEIGHT = 5.0  # a labelled edge outweighs several edges of the images
GUIDED_UPDATES = 10  # at the coarsest level; each moves at most a twentieth of the scan's side
START_GUIDANCE = 0.02, 3.0  # the guides' pull beside the images', before a deformation and without one

# The solver
CURVATURE = 1.3  # times Gauss–Newton's; below about 1, steps with momentum overshoot
MOMENTUM = 0.6  # halves the iterations that a level needs
DAMPING = 0.003  # keeps steps short where the scans are flat
