"""A type for annotations."""

from typing import Any, TypeAlias

# A field of a module that is built on the host: a NumPy array there, and a JAX array inside `jit`.
AnyArray: TypeAlias = Any
