"""Compiling kernels for a GPU that is not there, with the arguments of real launches."""

import re
import subprocess
import tempfile
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature


def launches(work):
    """Return the kernel and the arguments of each launch that `work` asks for. None of them runs."""
    asked = []
    with patch.object(JITFunction, "run", lambda self, *arguments, **_: asked.append((self, arguments))):
        work()
    return asked


def compiled(kernel, arguments, capability):
    """As the launcher would specialise it, by its arguments' types and alignments."""
    target = GPUTarget("cuda", capability, 32)
    backend = make_backend(target)
    bound, specialisation, options = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *arguments
    )
    options, signature, constants, attributes = kernel._pack_args(backend, {}, bound, specialisation, options)
    return triton.compile(ASTSource(kernel, signature, constants, attributes), target, options.__dict__)


def spilled_bytes(build):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(build.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return sum(int(re.search(rf"\b{name}:(\d+)", usage)[1]) for name in ("STACK", "LOCAL"))
