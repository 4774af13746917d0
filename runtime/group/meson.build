polder_sources += files(
  'doom.c',
  'handle.c',
  'members.c',
  'pending.c',
  'scope.c',
  'tree.c',
  'values.c',
)
