"""Layered scenes and their ray-traced bokeh."""

from bokehbench.generator.scene import Layer, Scene
from bokehbench.generator.stream import TrainingStream
from bokehbench.generator.tracer import trace

__all__ = ["Layer", "Scene", "TrainingStream", "trace"]
