"""What is found in an image before it is denoised: its parts, its stripes and its noise."""
