"""The only code that knows about compiling, caches, devices and precision."""
