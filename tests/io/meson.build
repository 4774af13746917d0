test_suites += {'io': files('fixtures.c', 'descriptors.c', 'streams.c', 'sockets.c', 'signals.c', 'races.c', 'outside.c', 'lines.c', 'process.c', 'defaults.c', 'shards.c', 'readers.c', 'writers.c')}
