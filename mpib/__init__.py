"""MPIB (Peng et al., ECCV 2022), re-implemented. Reach it through `bokehbench.get_method`."""
