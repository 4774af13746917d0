polder_sources += files(
  'causes.c',
  'doom.c',
  'handle.c',
  'members.c',
  'pending.c',
  'scope.c',
  'tree.c',
  'values.c',
)
