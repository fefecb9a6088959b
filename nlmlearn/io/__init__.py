"""Image files: those of cameras and scanners, of microscopes, of medicine and of astronomy."""

from nlmlearn.io.exif import MetadataWarning
from nlmlearn.io.formats import write_pages
from nlmlearn.io.images import read_image, read_pages, write_image
from nlmlearn.io.picture import MAX_PIXELS, ImageFileError, Picture

__all__ = [
    "MAX_PIXELS",
    "ImageFileError",
    "MetadataWarning",
    "Picture",
    "read_image",
    "read_pages",
    "write_image",
    "write_pages",
]
