polder_sources += files(
  'address.c',
  'blocking.c',
  'descriptor.c',
  'dial.c',
  'signals.c',
  'socket.c',
  'stream.c',
)
