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
