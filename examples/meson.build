orders = executable('orders', 'orders.c', dependencies: polder_dep)
wordfreq = executable('wordfreq', 'wordfreq.c', dependencies: polder_dep)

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
