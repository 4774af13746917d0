polder_sources += files(
  'address.c',
  'blocking.c',
  'descriptor.c',
  'dial.c',
  'outside.c',
  'signals.c',
  'socket.c',
  'stream.c',
)

# These run as the program does, outside runtime calls.
polder_program_sources += files('reader.c', 'writer.c')

subdir('simulated')
