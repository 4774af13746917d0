test_suites += {'channels': files('batches.c', 'channel.c', 'give.c', 'select.c', 'timers.c')}
