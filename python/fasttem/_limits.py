"""Sizes past which a request is refused, because it would exhaust memory or never end."""

MAX_CHANNELS = 4096
MAX_SIGNALS = 16
MAX_TRACKS = 256
# Spikes from one `encode`, or held by one stream: 2 GiB of times.
MAX_SPIKES = 2**28
# Nyquist intervals that one `encode` may cover.
MAX_SPAN = 2**30
# Samples that one call of a stream decoder may return: 256 MiB.
MAX_PUSH_SAMPLES = 2**25
# The last sample of a stream: float64 counts exactly up to here.
MAX_SAMPLE_INDEX = 2**53
# Entries of `measurement_matrix`: 2 GiB.
MAX_MATRIX_ENTRIES = 2**28
# Bytes that an NPZ or MAT file may unpack to; these two are read whole.
MAX_UNPACKED_BYTES = 2**31
# Bits that a VCD file may declare, and variables of a SPICE raw file.
MAX_DECLARED_LINES = 2**20
# Values of a table with uneven times, which is read whole.
MAX_UNEVEN_VALUES = 2**25
# Samples that `decode_file` may return: 2 GiB.
MAX_FILE_SAMPLES = 2**28
# Spikes of a file that is decoded with a period, which are all held: 256 MiB of times.
MAX_PERIODIC_SPIKES = 2**25
# Samples that the command line writes for each spike read, beyond a first MAX_PUSH_SAMPLES.
MAX_SAMPLES_PER_SPIKE = 2**12
# Samples of the stepping encoder, and values of the integrators' traces.
MAX_STEPS = 2**26
MAX_THREADS = 1024
# Parameters and their squares and products stay far from overflow and underflow.
MIN_MAGNITUDE = 1e-60
MAX_MAGNITUDE = 1e60
