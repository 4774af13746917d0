test_suites += {
  'regions': files('allocation.c', 'holds.c', 'links.c', 'misuse.c', 'support.c'),
  'collector': files(
    'generations.c',
    'history.c',
    'masking.c',
    'messages.c',
    'pausing.c',
    'plugins.c',
    'registers.c',
    'statics.c',
    'steering.c',
    'stepping.c',
    'support.c',
    'tracing.c',
  ),
  'cycles': files('cycles.c', 'dormant.c', 'pacing.c', 'parallel.c', 'steering.c', 'support.c', 'weak.c'),
  'growth': files('cost.c', 'garbage.c', 'handles.c', 'support.c'),
  'containers': files('maps.c', 'slices.c', 'support.c'),
  'footprint': files('footprint.c', 'pressure.c', 'support.c'),
}

foreach pointer_first : ['0', '1']
  test_libraries += shared_module(
    'plugin_' + pointer_first,
    'plugin.c',
    c_args: '-DPOINTER_FIRST=' + pointer_first,
    include_directories: public_includes,
    override_options: ['b_sanitize=none'],
  )
endforeach
