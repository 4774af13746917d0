test_suites += {'channels': files('channel.c', 'give.c', 'select.c', 'timers.c')}
