"""DeepFocus (Xiao et al. 2018), re-implemented."""
