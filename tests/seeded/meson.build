test_suites += {'seeded': files('explore.c', 'faults.c', 'outside.c', 'schedules.c', 'stuck.c')}

if has_explore
  test(
    'accesses',
    executable(
      'test_accesses',
      'accesses.c',
      dependencies: [explore_hooks_dep, harness_dep],
    ),
    suite: 'unit',
    timeout: 0,
  )
endif
