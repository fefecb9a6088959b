"""Support for earlier model formats and pickles. It is imported only to load a model."""
