//! An IOR script, as any editor may have saved it, and the offsets of the tests that it describes.

use penstock_bench_ior::rehearse_script;
use penstock_cluster::text;

use crate::Outcome;

const RANKS: [u32; 3] = [4, 1000, 1 << 20];

const SCRIPTS: [&str; 3] = [
    "IOR START\napi=POSIX\ntestFile=a@b\nblockSize=4m\ntransferSize=64k\nsegmentCount=2\nRUN\n\
     filePerProc=1, reorderTasksConstant=yes\ntaskPerNodeOffset=2\nRUN\nIOR STOP\n",
    "notes\r\n ior start # here\r\n\tblockSize = 47008\r\ntransferSize=47008\r\nnumTasks=3\r\n\
     writeFile=1\r\ncheckRead=1\r\nsetTimeStampSignature=7\r\ndataPacketType=unique\r\n\
     repetitions=2\r\nmultiFile=1\r\ncollective=0\r\n",
    "IOR START\nrandomOffset=1\nrandom-offset-seed=5\nblockSize=1g\ntransferSize=4k\nkeepFile=1\n\
     deadlineForStonewalling=9\nstoneWallingWearOut=1\nstoneWallingWearOutIterations=100\n\
     stoneWallingStatusFile=status\nuseO_DIRECT=1\nsummaryFormat=JSON\nRUN\n",
];

pub fn seeds() -> Vec<Vec<u8>> {
    SCRIPTS.map(Vec::from).into()
}

pub fn run(input: &[u8]) -> Outcome {
    let (script, ranks) = (text::decode(input)?, RANKS[input.len() % RANKS.len()]);
    let tests = rehearse_script(&script, ranks)?;
    let padded = script.replace('\n', " \t\n\n");
    assert_eq!(rehearse_script(&padded, ranks).ok(), Some(tests), "blanks change the script");
    Ok(())
}
