"""Scenes and their true bokeh."""

from bokehbench.generator.layered.scene import Layer, Scene
from bokehbench.generator.layered.tracer import trace
from bokehbench.generator.stream import TrainingStream

__all__ = ["Layer", "Scene", "TrainingStream", "trace"]
