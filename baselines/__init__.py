"""The methods that the paper compares with. Reach them through `bokehbench.get_method`."""
