//! IOR's script files.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Settings, quoting};

/// The tests of the script at `path`, which starts from the command line's `settings`.
pub fn read(path: &str, settings: Settings) -> Result<Vec<Settings>> {
    let text = penstock_cluster::text::read(Path::new(path))
        .with_context(|| format!("cannot read the script {path}"))?;
    parse(path, &text, settings)
}

pub fn parse(path: &str, text: &str, mut settings: Settings) -> Result<Vec<Settings>> {
    let without_comments =
        text.lines().map(|line| quoting::split(line, '#').next().unwrap_or(line).trim());
    let mut lines = without_comments.zip(1..).filter(|(line, _)| !line.is_empty());
    let (_, start) = lines
        .find(|(line, _)| says(line, "IOR START"))
        .with_context(|| format!("{path}: no line says IOR START; put one above the settings"))?;

    let finish = |settings: &Settings, number: u32| {
        settings.to_test().with_context(|| format!("{path}:{number}: the test that ends here"))
    };
    let mut tests = Vec::new();
    // As in IOR, settings that no RUN follows make a last test.
    let mut unfinished = Some(start);
    for (line, number) in lines.take_while(|(line, _)| !says(line, "IOR STOP")) {
        if says(line, "RUN") {
            tests.push(finish(&settings, number)?);
            unfinished = None;
        } else {
            ensure!(
                line.contains('='),
                "{path}:{number}: {line:?} is none of key=value, RUN and IOR STOP"
            );
            settings.apply(line).with_context(|| format!("{path}:{number}"))?;
            unfinished = Some(number);
        }
    }
    if let Some(number) = unfinished {
        tests.push(finish(&settings, number)?);
    }
    Ok(tests)
}

fn says(line: &str, phrase: &str) -> bool {
    line.split_whitespace().map(str::to_ascii_uppercase).eq(phrase.split(' '))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tests_of(text: &str) -> Result<Vec<Settings>> {
        parse("a.ior", text, Settings::default())
    }

    fn segments(text: &str) -> Vec<u64> {
        tests_of(text).unwrap().iter().map(|test| test.segments).collect()
    }

    #[test]
    fn settings_last_from_one_run_to_the_next() {
        let text =
            "IOR START\nsegmentCount=2\nRUN\nRUN\nfsync=1\nRUN\nsegmentCount=3\nRUN\nIOR STOP";
        assert_eq!(segments(text), [2, 2, 2, 3]);
    }

    #[test]
    fn settings_after_the_last_run_are_a_test() {
        assert_eq!(segments("IOR START\nRUN\nsegmentCount=3\nIOR STOP"), [1, 3]);
    }

    #[test]
    fn the_default_phases_are_not_inherited() {
        let tests = tests_of("IOR START\nRUN\nreadFile=1\nRUN").unwrap();
        assert_eq!((tests[0].write, tests[1].write), (true, false));
    }

    #[test]
    fn case_spacing_comments_and_text_outside_do_not_matter() {
        let clean = "IOR START\napi=POSIX\nblockSize=4m\nreorderTasksConstant=1\nRUN\nIOR STOP";
        let typed = "Notes\n ior\tstart \n\tAPI = posix, BLOCKSIZE = 4 MB # big\n\n#x\n\
                     reordertasks=yes\ncollective=False\nrun # now\nIor Stop\nmore notes";
        assert_eq!(tests_of(typed).unwrap(), tests_of(clean).unwrap());
    }

    #[test]
    fn quotes_are_no_part_of_a_value() {
        for (typed, file) in [
            ("\"a\"", "a"),
            ("“a b”", "a b"),
            ("'a,b#c' # why", "a,b#c"),
            ("\"ann's, too\"", "ann's, too"),
            ("ann's, fsync=1", "ann's"),
        ] {
            let tests = tests_of(&format!("IOR START\nblockSize='1.5 MB', testFile = {typed}"));
            let test = tests.unwrap().remove(0);
            assert_eq!((test.test_file.as_str(), test.block_bytes), (file, 3 << 19));
        }
    }

    #[test]
    fn errors_name_the_file_the_line_and_the_key() {
        for (body, start) in [
            ("\nblokSize=1m", "a.ior:3: blokSize: unknown key; did you mean blockSize?"),
            ("fsync=maybe", "a.ior:2: fsync: \"maybe\" is neither 0 nor 1"),
            ("testFile=", "a.ior:2: testFile: the value is missing"),
            ("testFile=\"a, fsync=1", "a.ior:2: testFile: the value begins with a quote"),
            ("collective=1", "a.ior:2: collective: penstock-ior lacks"),
            ("RUNN", "a.ior:2: \"RUNN\" is none of"),
            ("blockSize=8\nRUN", "a.ior:3: the test that ends here: the block size"),
        ] {
            let message = format!("{:#}", tests_of(&format!("IOR START\n{body}")).unwrap_err());
            assert!(message.starts_with(start), "{message}");
        }
        assert!(tests_of("fsync=1\nRUN").unwrap_err().to_string().contains("IOR START"));
    }
}
