"""Layered scenes: cut-outs on planes."""
