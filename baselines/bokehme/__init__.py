"""BokehMe (Peng et al., CVPR 2022), re-implemented."""
