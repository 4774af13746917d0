tool_sources = files(
  'common/addr2line.c',
  'main.c',
  'stress/cause.c',
  'stress/failure.c',
  'stress/junit.c',
  'stress/lines.c',
  'stress/markup.c',
  'stress/options.c',
  'stress/page.c',
  'stress/stress.c',
  'stress/trial.c',
)
tool_deps = [polder_internal_dep]
tool_args = []

if has_polder_cc
  tool_sources += files('cc/cc.c')
  tool_args += path_args + '-DWITH_CC'
endif

jansson_dep = dependency('jansson', version: '>=2.11', required: wanted['tools'])
zlib_dep = dependency('zlib', required: wanted['tools'])
has_report = jansson_dep.found() and zlib_dep.found()
if has_report
  report_sources = files(
    'report/charts.c',
    'report/draw.c',
    'report/lines.c',
    'report/page.c',
    'report/read.c',
    'report/report.c',
    'report/source.c',
    'report/timeline.c',
    'report/trace.c',
    'report/why.c',
  )
  scale_sources = files(
    'scale/chart.c',
    'scale/cpus.c',
    'scale/files.c',
    'scale/law.c',
    'scale/options.c',
    'scale/run.c',
    'scale/scale.c',
    'scale/text.c',
  )
  report_deps = [jansson_dep, zlib_dep, cc.find_library('m')]
  tool_sources += report_sources + scale_sources
  tool_deps += report_deps
  tool_args += '-DWITH_REPORT'
endif

if has_preload
  tool_sources += files(
    'leaks/frames.c',
    'leaks/gc.c',
    'leaks/json.c',
    'leaks/leaks.c',
    'leaks/message.c',
    'leaks/options.c',
    'leaks/program.c',
    'leaks/suppressions.c',
    'leaks/text.c',
  )
  tool_args += [
    '-DWITH_PRELOAD',
    '-DMALLOC_LIBRARY="libpolder-malloc.so.0"',
    '-DMALLOC_LIBDIR="@0@"'.format(get_option('libdir')),
    '-DMALLOC_INSTALL_DIR="@0@"'.format(libdir),
  ]
endif

polder_command = executable(
  'polder',
  tool_sources,
  c_args: tool_args,
  dependencies: tool_deps,
  install: true,
)
install_man('polder.1')
install_data('polder-gdb.py', install_dir: get_option('datadir') / 'polder')

if cmocka_dep.found() and has_report and not meson.is_cross_build()
  scale_parts = executable(
    'test_scale_parts',
    '../tests/observe/scale_parts.c',
    'common/addr2line.c',
    objects: polder_command.extract_objects(report_sources + scale_sources),
    dependencies: [tool_deps, cmocka_dep],
    build_by_default: false,
  )
  test('observe_scale_parts', scale_parts, suite: 'programs')
  foreach name, suite : {
    'Trace': 'programs',
    'Waits': 'programs',
    'Report': 'programs',
    'Scale': 'programs',
    'Release': 'release',
  }
    test(
      'observe_' + name.to_lower(),
      tools_test,
      args: name,
      env: {
        'POLDER': polder_command.full_path(),
        'LIBRARY': polder_shared.full_path(),
        'SUBJECT': observed_subject.full_path(),
        'SUBJECT_WITH_LIBRARY': embedding_subject.full_path(),
      },
      depends: [polder_command, observed_subject, embedding_subject],
      suite: suite,
      timeout: 300,
    )
  endforeach
endif
