test_suites += {'seeded': files('explore.c', 'schedules.c')}
