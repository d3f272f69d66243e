"""The first bytes of an ``.ipfb`` file, apart so that detection imports nothing."""

#: The zeros stop baseband's VDIF probe from searching far into the file.
MAGIC = b"\x89IPFB\r\n\x1a\0\0\0\0"
