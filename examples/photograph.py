"""Clean a photograph with no settings; write cleaned.jpg and photograph.png.

Give an RGB picture's file. Without one, a simulated camera takes the picture.
"""

import sys

from skimage import data

from nlmlearn import denoise, estimate_noise, plot
from nlmlearn.datasets import add_camera_noise
from nlmlearn.io import read_image, write_image

source = sys.argv[1] if sys.argv[1:] else None
if source:
    photo = read_image(source)[..., :3]
else:
    print("No file given: the camera is simulated.")
    photo = add_camera_noise(data.astronaut()[20:276, 100:356], 24, random_state=0)

print(estimate_noise(photo, channel_axis=-1))
results = {
    "noisy": photo,
    "strength=0.6": denoise(photo, channel_axis=-1, strength=0.6),
    "no settings": denoise(photo, channel_axis=-1),
}
# ``like`` keeps the file's EXIF, colour profile and resolution.
write_image("cleaned.jpg", results["no settings"], like=source, overwrite=True)
plot.comparison(results, channel_axis=-1).savefig("photograph.png", dpi=90)
