"""The release, apart from the package's root so that every layer can import it."""

__version__ = "0.1.0"
