property = executable(
  'property',
  'graph.c',
  'main.c',
  'steps.c',
  'worlds.c',
  dependencies: polder_internal_dep,
)

if cmocka_dep.found()
  foreach workers : ['1', '2', '8']
    test(
      'property_' + workers,
      property,
      args: ['--seed', workers + '003', '--steps', '8000', '--workers', workers],
      suite: 'unit',
      timeout: 300,
    )
  endforeach
endif
