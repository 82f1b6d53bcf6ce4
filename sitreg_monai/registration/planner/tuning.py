"""The constants of the planner's choices, each with its reason."""

# Resolutions
MOST_VOXELS_WITHOUT_DETAIL = 3_000_000  # where fine detail does not agree, a finer grid finds nothing
FAST_SPACING = 1.5  # times the scans' voxels, under the fast preset
MOST_UPSAMPLING = 3  # voxels to a thick slice; between very thick ones there is nothing more to find

# The start
EQUALISATION = 0.6  # lifts faint outlines, as of a body in PET, above what counts as flat
END_WEIGHT = 0.9  # of how a start ends, against how it begins; a quick trial cannot see all that a poor one costs
MASKING_GAIN = 0.2  # in the log odds of agreement, for giving up the outline that a blank background draws
LEAST_UNMATCHED_SHARE = 0.05  # of a scan's foreground, deep in the other's blank, before that blank is doubted

# The objective
PLANAR_MIND_WEIGHT = 0.8  # a plane has only two of the descriptor's six diagonals
INFORMATION_WEIGHT = 0.6  # pulls about as hard as the correlation alone
DETAIL_AGREES = 0.35, 0.48  # between these squared correlations, the exact term takes over from the robust one
CONTRASTS_OPPOSE = 0.06, 0.2  # between these shares of negative correlation, edges cease to correspond
REGULARISATION = 0.062  # lower fits noise, and lets exported fields fold
PLANAR_REGULARISATION = 2.4  # times that, since a 2D window holds a sixth of the evidence
QUIET_FACTOR = 8  # so much stiffer where nothing strains, since what little moves there follows noise
QUIET_STRAIN = 0.06  # squared; half of that factor is left here
HARDENING = 1.5  # keeps large strains from growing until a sampled field folds
SEARCH_WEIGHT = 6  # times the regularisation; loose, since its result has to prove better than none
TRUST = 0.8  # the share of an earlier deformation that is not regularised again, or large motion would fall short
TRUSTED_WIDTH = 3.0  # control points; what coarser levels left rougher than this is regularised in full
EVEN_EVIDENCE = 0.15  # the gain in log odds at which the regularisation is doubled
MOST_STIFFENING = 500  # the result is then as good as linear
PLANAR_STIFFENING = 0.25  # an exponent; a trial in a plane has too few pixels to show a small gain
ONE_AXIS_FACTOR = 0.15  # on the regularisation where detail agrees, since any edge then settles the one unknown
SAME_SHAPE = 0.97  # a coarse agreement above this differs only by texture, which log odds would magnify
NETWORK_CREDIT = 0.5  # the share of its own gain by which a refined network may lag the optimiser alone in detail
REFINING_FACTOR = 4.5  # on the regularisation, since the roughness of a network and of its refinement add up

# Guidance. The weights grow with the regularisation, so that a stiff result follows its guides too.
LANDMARK_WEIGHT = 400.0  # a landmark then ends within about a tenth of a voxel
CENTRE_WEIGHT = 1000.0  # enough to draw an organ past its neighbours
LABEL_WEIGHT = 5.0  # a labelled edge outweighs several edges of the images
GUIDED_UPDATES = 10  # at the coarsest level; each moves at most a twentieth of the scan's side
START_GUIDANCE = 0.02, 3.0  # the guides' pull beside the images', before a deformation and without one
