"""What the process that `forking` forks from does first."""

from .forking import preload

preload()
