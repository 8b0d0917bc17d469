"""DeepLens (Wang et al. 2018), re-implemented."""
