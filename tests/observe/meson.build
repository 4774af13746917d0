test_suites += {'observe': files('backtrace.c', 'deadlock.c', 'dump.c', 'stats.c', 'stuck.c')}

# tools/meson.build runs this script, as it needs the polder command.
tools_test = find_program('test_tools.py')
observed_subject = executable('subject', 'subject.c', dependencies: polder_dep, build_by_default: false)
embedding_subject = executable(
  'subject_with_library',
  'subject.c',
  dependencies: polder_internal_dep,
  link_args: '-Wl,--gc-sections',
  build_by_default: false,
)
