test_suites += {
  'simulated': files('../io/fixtures.c', 'support.c', 'faults.c', 'hosts.c', 'kernel.c', 'real.c'),
}
