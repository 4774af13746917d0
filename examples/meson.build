orders = executable('orders', 'orders.c', dependencies: polder_dep)
wordfreq = executable('wordfreq', 'wordfreq.c', dependencies: polder_dep)
executable('inferred', 'inferred.c', dependencies: polder_dep)
http_server = executable(
  'http_server',
  'http_server.c',
  'http/parse.c',
  'http/read.c',
  dependencies: polder_dep,
)

replicated_log = executable(
  'replicated_log',
  'replicated_log.c',
  'replicated_log/node.c',
  dependencies: polder_dep,
)
if cmocka_dep.found() and not meson.is_cross_build() and wanted['tools'].allowed()
  test(
    'examples_replicated_log',
    find_program('../tests/examples/test_replicated_log.py'),
    env: {'POLDER': polder_command.full_path(), 'REPLICATED_LOG': replicated_log.full_path()},
    depends: [polder_command, replicated_log],
    suite: 'release',
    timeout: 300,
  )
endif

# Each entry: a class of tests/examples/test_services.py, its suite, and the example that it runs.
service_tests = [['Http', 'programs', http_server], ['Load', 'release', http_server]]
if nats_dep.found()
  nats_jobs = executable('nats_jobs', 'nats_jobs.c', dependencies: polder_nats_dep)
  if cmocka_dep.found() and not meson.is_cross_build()
    test(
      'examples_nats',
      find_program('../tests/examples/test_nats_jobs.py'),
      env: {'NATS_JOBS': nats_jobs.full_path()},
      depends: nats_jobs,
      suite: 'programs',
      timeout: 300,
    )
  endif
endif

if cmocka_dep.found() and not meson.is_cross_build()
  foreach name, suite : {'Wordfreq': 'programs', 'Memory': 'release'}
    test(
      'examples_' + name.to_lower(),
      find_program('../tests/examples/test_examples.py'),
      args: name,
      env: {'WORDFREQ': wordfreq.full_path(), 'ORDERS': orders.full_path()},
      depends: [wordfreq, orders],
      suite: suite,
      timeout: 300,
    )
  endforeach
  foreach entry : service_tests
    test(
      'examples_' + entry[0].to_lower(),
      find_program('../tests/examples/test_services.py'),
      args: entry[0],
      env: {entry[2].name().to_upper(): entry[2].full_path()},
      depends: entry[2],
      suite: entry[1],
      timeout: 300,
    )
  endforeach
endif

zlib_dep = dependency('zlib', required: wanted['examples'])
if zlib_dep.found()
  squeeze = executable('squeeze', 'squeeze.c', dependencies: [polder_dep, zlib_dep])
  if cmocka_dep.found() and not meson.is_cross_build()
    test(
      'examples_squeeze',
      find_program('../tests/examples/test_squeeze.py'),
      env: {'SQUEEZE': squeeze.full_path()},
      depends: squeeze,
      suite: 'programs',
      timeout: 300,
    )
  endif
endif

curl_dep = dependency('libcurl', method: 'pkg-config', required: wanted['examples'])
if curl_dep.found()
  fetch = executable('fetch', 'fetch.c', dependencies: [polder_dep, curl_dep])
  if cmocka_dep.found() and not meson.is_cross_build()
    test(
      'examples_fetch',
      find_program('../tests/examples/test_fetch.py'),
      env: {'FETCH': fetch.full_path()},
      depends: fetch,
      suite: 'programs',
      timeout: 300,
    )
  endif
endif

ingest_deps = [
  # Meson's other ways to find it stop a cross build, on the headers of the machine that builds.
  dependency('openssl', version: '>=3.0', method: 'pkg-config', required: wanted['examples']),
  dependency('jansson', version: '>=2.11', method: 'pkg-config', required: wanted['examples']),
  dependency('sqlite3', method: 'pkg-config', required: wanted['examples']),
]
if ingest_deps[0].found() and ingest_deps[1].found() and ingest_deps[2].found()
  ingest = executable(
    'ingest',
    'ingest.c',
    'ingest/batch.c',
    'ingest/store.c',
    'ingest/tls.c',
    dependencies: [polder_dep, ingest_deps],
  )
  if cmocka_dep.found() and not meson.is_cross_build() and find_program('openssl', required: false).found()
    test(
      'examples_ingest',
      find_program('../tests/examples/test_ingest.py'),
      env: {'INGEST': ingest.full_path()},
      depends: ingest,
      suite: 'programs',
      timeout: 300,
    )
  endif
endif

if cmocka_dep.found() and cancel_all.length() > 0 and get_option('default_library') != 'static'
  test(
    'examples_cancelled',
    find_program('../tests/examples/test_cancelled.py'),
    env: {'EXAMPLES': meson.current_build_dir(), 'CANCEL_ALL': cancel_all[0].full_path()},
    depends: [
      cancel_all,
      http_server,
      orders,
      wordfreq,
      get_variable('fetch', []),
      get_variable('ingest', []),
      get_variable('squeeze', []),
    ],
    suite: 'release',
    timeout: 300,
  )
endif
