polder_sources += files(
  'address.c',
  'descriptor.c',
  'signals.c',
  'socket.c',
  'stream.c',
)
