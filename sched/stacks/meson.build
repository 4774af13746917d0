polder_sources += files(
  'blocks.c',
  'guards.c',
  'registry.c',
  'resting.c',
  'special.c',
  'stack.c',
)
